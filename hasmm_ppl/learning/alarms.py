"""Training for alarms: Adam on the loss of the model's own risk, in mini-batches."""

import dataclasses
import hashlib
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hasmm_ppl._arguments import generator
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.scores import check_horizon, checked_scores
from hasmm_ppl.data.targets import check_both_kinds, ending_weights, observation_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.alarm_loss import Batch, Loss, risk_separating_start
from hasmm_ppl.learning.checkpoint import Checkpoint, State, finite
from hasmm_ppl.learning.problem import Problem, Request, check_fittable
from hasmm_ppl.learning.result import Fit, finished_fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.options.fitting import FitOptions, PrognosisOptions

_TRACE_COLUMNS = ("training_loss", "validation_loss", "skipped_steps", "seconds")
# Multiples of the learning rate. The chain has few parameters, which have far to go. The emission
# power does not temper the measurement process, so a small step there changes the filter a lot.
_STEP_SIZES = dict.fromkeys(("initial", "shape", "rate", "eta"), 3.0) | {
    "beta": 4.5,
    "covariance": 0.5,
    "sampling_rate": 0.5,
    "sampling_observed": 0.5,
}
_MEMORIES = (0.9, 0.99)
_WARM_UP_STEPS = 10
_LOG_POWERS = (math.log(1e-3), math.log(10))
_POWER = "emission_power"


def train_for_alarms(request: Request, teacher: Any, options: PrognosisOptions) -> Fit:
    """The implementation of `fit(objective="prognosis")`."""
    if options.late_states is not None and not request.is_blank:
        raise InputError("late_states conflicts with start, which settles the allowed transitions")
    if teacher is not None:
        teacher = _checked_teacher(request.cohort, teacher, request.start.horizon or math.inf)
    settings = {
        "model": request.start.to_dict(),
        "fixed": request.fixed,
        "tied": request.tied,
        "teacher": None if teacher is None else hashlib.sha256(teacher.tobytes()).hexdigest(),
        **dataclasses.asdict(options),
    }

    def restore(stored: dict[str, Any]) -> _Trainer:
        trainer = _Trainer(request, teacher, options, abs(int(stored["entropy"])))
        trainer.state.restore(stored)
        return trainer

    checkpoint = Checkpoint(request, "hasmm-prognosis-checkpoint")
    trainer = checkpoint.resume(settings, restore)
    if trainer is None:
        trainer = _Trainer(request, teacher, options, int(generator(request.seed).integers(2**53)))
    state = trainer.state
    try:
        with clean_interrupts(), progress_bar(request.progress, options.passes) as bar:
            bar.update(len(state.trace))
            while (reason := _stop_reason(state, options)) is None:
                trainer.run_pass()
                checkpoint.save(**vars(state))
                bar.set_postfix_str(f"loss {state.trace[-1][bool(options.validation)]:.5f}", False)
                bar.update()
    except KeyboardInterrupt:
        reason = "interrupted"
    with suppress(KeyboardInterrupt), uninterrupted():  # The work is done, so it is kept.
        result = trainer.result(reason)
    return result


@dataclass(kw_only=True)
class _TrainingState:
    """Everything that the next pass needs."""

    entropy: int
    """All the random numbers follow from this and the number of the pass."""
    vector: Floats
    best: Floats
    momentum: Floats
    squares: Floats
    """With `momentum`, Adam's moving averages."""
    episode_loss: Floats
    """(E,) each episode's latest loss. Episodes with a high loss are drawn more often."""
    steps: int = 0
    usual_norm: float = 0.0
    """A moving average of the gradient's length."""
    trace: list[list[float]] = field(default_factory=list)
    """A row of `_TRACE_COLUMNS` for each pass."""

    def restore(self, stored: dict[str, Any]) -> None:
        """Take a checkpoint's values. It raises ValueError unless they have the present shapes."""
        for name in ("vector", "best", "momentum", "squares", "episode_loss"):
            setattr(self, name, finite(stored[name], getattr(self, name).shape))
        self.steps = abs(int(stored["steps"]))
        self.usual_norm = abs(float(finite(stored["usual_norm"], ())))
        self.trace = np.array(stored["trace"], float).reshape(-1, len(_TRACE_COLUMNS)).tolist()


def _checked_teacher(cohort: Cohort, teacher: Any, horizon: float) -> Floats:
    try:
        risk = checked_scores(cohort, teacher)
        check_horizon(teacher, horizon)
    except InputError as error:
        raise InputError(f"teacher: {error}") from None
    for outside in risk[(risk < 0) | (risk > 1)][:1]:
        raise InputError(f"teacher: risks must lie in [0, 1], but one is {outside:g}")
    return risk


def _stop_reason(state: _TrainingState, options: PrognosisOptions) -> str | None:
    losses = [row[1] for row in state.trace]
    if options.validation and losses and len(losses) - 1 - np.argmin(losses) >= options.patience:
        return "early_stopping"
    return "all_passes" if len(losses) >= options.passes else None


class _Trainer:
    """It optimises the model's coordinates, the log emission power and the alarm term's (a, b)."""

    def __init__(
        self, request: Request, teacher: Floats | None, options: PrognosisOptions, entropy: int
    ) -> None:
        self.request, self.options, rng = request, options, np.random.default_rng([entropy])
        cohort, start, fixed = request.cohort, request.start, request.fixed
        whole = request.records._replace(weight=request.records.weight / request.mean_weight)
        if start.adverse is None:
            raise InputError("the model has no absorbing state, so it has no risk to train")
        self.targets = partial(
            observation_targets, cohort, start.adverse, start.horizon, options.window
        )
        (target, weight, self.is_vague), for_censoring = self.targets(), ending_weights(cohort)
        check_both_kinds(target)
        constraints = Constraints.of(start, [k for k in fixed if k != _POWER], request.tied)
        held_out = np.zeros(len(cohort), bool)
        if options.validation:
            held_out = _validation_episodes(cohort, start.adverse, options.validation, rng)
        records, rows = whole.take(~held_out), ~held_out[cohort.episode_of_observation]
        check_both_kinds(target[rows])
        if request.is_blank:
            start = risk_separating_start(start, records, target[rows], options, rng)
            start = start.replace(emission_power=1.0) if _POWER in fixed else start
        start = constraints.apply(start)
        self.problem = Problem(start, whole, constraints, {}, FitOptions.variance_floor)
        loss = partial(Loss, start, options=options, workers=request.workers, fixed=constraints)
        teacher = None if teacher is None else teacher[rows]
        self.loss, self.validation = loss(records, for_censoring[~held_out], teacher=teacher), None
        self.parts = [(self.loss, rows)]
        if options.validation:
            self.validation = loss(whole.take(held_out), for_censoring[held_out])
            self.parts.append((self.validation, ~rows))
        for part, its_rows in self.parts:
            part.aim_at(target[its_rows], weight[its_rows])
        check_fittable(self.problem, cohort)
        self.is_adverse = records.outcome == self.loss.adverse
        sizes = [_STEP_SIZES.get(field, 1.0) for field in self.problem.space.fields]
        self.step_sizes = options.learning_rate * np.array([*sizes, _POWER not in fixed, 2, 2])
        power = math.log(start.emission_power)
        vector = np.array([*self.problem.start, power, 2.0, 1.0])
        self.lower = np.array([*self.problem.lower, min(power, _LOG_POWERS[0]), -np.inf, 0.1])
        self.upper = np.array([*self.problem.upper, max(power, _LOG_POWERS[1]), np.inf, np.inf])
        self.state = _TrainingState(
            entropy=entropy,
            vector=vector,
            best=vector,
            momentum=np.zeros(len(vector)),
            squares=np.zeros(len(vector)),
            episode_loss=np.zeros(records.n_episodes),
        )

    def model(self, vector: Floats) -> HASMM:
        space = self.problem.space
        return space.base.replace(
            parameters=space.parameters(vector[:-3]), emission_power=math.exp(vector[-3])
        )

    def run_pass(self) -> None:
        state, began, done = self.state, time.perf_counter(), len(self.state.trace)
        rng = np.random.default_rng([state.entropy, done + 1])
        if self.is_vague:
            self._revise_targets(self.model(state.vector))
        probability = self._inclusion_probabilities(state.episode_loss)
        drawn = rng.permutation(np.flatnonzero(rng.random(len(probability)) < probability))
        size = self.options.batch_size or min(max(len(drawn) // 30, 8), 128)
        batches = np.array_split(drawn, max(len(drawn) // size, 1))
        training_loss, skipped = 0.0, 0
        for k, episodes in enumerate(batches):
            batch = self.loss.batch(episodes, len(batches) / probability[episodes], rng)
            losses, gradient = self._gradient(state.vector, batch)
            if not (np.isfinite(gradient).all() and np.isfinite(losses).all()):
                skipped += 1
                continue
            state.episode_loss[episodes] = losses
            training_loss += float(losses @ (batch.records.weight / probability[episodes]))
            self._adam_step(gradient, 1 - (done + k / len(batches)) / self.options.passes)
        validation_loss = math.nan
        if self.validation is not None:
            validation_loss = self.validation.of_risk(self.model(state.vector), state.vector[-2:])
        if not any(row[1] <= validation_loss for row in state.trace):
            state.best = state.vector
        seconds = time.perf_counter() - began + (state.trace[-1][-1] if done else 0.0)
        state.trace.append([training_loss, validation_loss, skipped, seconds])

    def _revise_targets(self, model: HASMM) -> None:
        """Estimate interval-censored targets from the observations with similar risks."""
        risk = np.empty(self.request.cohort.n_observations)
        for loss, rows in self.parts:
            risk[rows] = loss.risk(model)
        target, weight, _ = self.targets(risk)
        for loss, rows in self.parts:
            loss.aim_at(target[rows], weight[rows])

    def _inclusion_probabilities(self, episode_loss: Floats) -> Floats:
        """1 for adverse episodes. The others are drawn half uniformly, and half by their loss."""
        others = ~self.is_adverse
        share = self.options.others_per_adverse * self.is_adverse.sum() / max(others.sum(), 1)
        seen = others & (episode_loss > 0)
        relative = np.ones(len(others))
        relative[seen] = episode_loss[seen] * seen.sum() / (episode_loss[seen].sum() or 1.0)
        return np.where(others & (share < 1), np.minimum(share * (1 + relative) / 2, 1), 1.0)

    def _gradient(self, vector: Floats, batch: Batch) -> tuple[Floats, Floats]:
        model = self.model(vector)
        losses, _, by = self.loss.with_gradient(model, vector[-2:], batch)
        gradient = by.parameters
        if penalty := self.problem.speed_limit:  # It is weighted as one observation's log loss.
            gradient = gradient.plus(penalty(model)[1], -1 / len(self.loss.records.times))
        free = self.problem.space.pull_back(vector[:-3], gradient)
        return losses, np.concatenate([free, [by.power * model.emission_power], by.line])

    def _adam_step(self, gradient: Floats, remaining: float) -> None:
        """A step of Adam. The gradient is clipped, because one long episode can dominate it."""
        state, norm = self.state, float(np.linalg.norm(gradient))
        if norm == 0:
            return
        usual = state.usual_norm or norm
        gradient = gradient * min(1, 2 * usual / norm)
        state.usual_norm = 0.9 * usual + 0.1 * min(norm, 2 * usual)
        state.steps += 1
        first, second = _MEMORIES
        state.momentum = first * state.momentum + (1 - first) * gradient
        state.squares = second * state.squares + (1 - second) * gradient**2
        spread = np.sqrt(state.squares / (1 - second**state.steps)) + 1e-8 * usual
        direction = state.momentum / (1 - first**state.steps) / spread
        step = self.step_sizes * min(1, state.steps / _WARM_UP_STEPS) * remaining * direction
        state.vector = np.clip(state.vector - step, self.lower, self.upper)

    def result(self, stop_reason: str) -> Fit:
        state = self.state
        vector = state.best if state.trace else state.vector
        trace = pd.DataFrame(state.trace, columns=list(_TRACE_COLUMNS))
        trace.insert(0, "stage", "adam")
        notes = []
        if skipped := int(trace.pop("skipped_steps").sum()):
            notes.append(f"{skipped} steps were skipped, because their gradient was not finite.")
        if self.validation is not None and state.trace:
            notes.append(f"Pass {trace.validation_loss.argmin() + 1} had the best validation loss.")
        return finished_fit(
            self.request,
            self.problem,
            State.at(vector[:-3]),
            self.model(vector),
            trace,
            notes,
            method="adam",
            stop_reason=stop_reason,
        )


def _validation_episodes(
    cohort: Cohort, adverse: str, fraction: float, rng: np.random.Generator
) -> Bools:
    count = cohort.outcome.count(adverse)
    if min(fraction, 1 - fraction) * count < 1:
        raise InputError(
            f"only {count} episodes end in {adverse!r}, too few to hold out {fraction:g} of them; "
            "set validation to 0"
        )
    held_out = np.isin(cohort.episodes, cohort.split(fraction, seed=rng)[0].episodes)
    # Long follow-up carries large weights, so the censored episodes are stratified by length.
    order = np.argsort(cohort.end_time - cohort.entry_time, kind="stable")
    censored = [e for e in order if cohort.outcome[e] is None]
    held_out[censored] = np.diff(np.round(fraction * np.arange(len(censored) + 1))) > 0
    return held_out
