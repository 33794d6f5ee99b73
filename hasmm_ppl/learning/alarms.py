"""Training for alarms."""

import dataclasses
import hashlib
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hasmm_ppl._arguments import generator
from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import Floats, PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scores import check_both_kinds, checked_scores, horizon_of, observation_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.alarm_loss import Batch, Loss, risk_separating_start
from hasmm_ppl.learning.checkpoint import State, check_same_fit, digest, is_saved
from hasmm_ppl.learning.options import FitOptions, PrognosisOptions
from hasmm_ppl.learning.problem import Problem, check_fittable
from hasmm_ppl.learning.result import Fit, describe_limits
from hasmm_ppl.learning.starting_values import arranged
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

ALARM_FORMAT = "hasmm-prognosis-checkpoint"
ALARM_VERSION = 1
ALARM_TRACE_COLUMNS = ("training_loss", "validation_loss", "skipped_steps", "seconds")
_ARRAYS = ("vector", "best", "momentum", "squares", "episode_loss")
# A file that does not name these settings comes from a fit that went without them.
_UNLESS_STORED = {"teacher": None, "late_after": None, "acute_states": 0}


@dataclass(kw_only=True)
class TrainingState:
    entropy: int
    """All the random numbers follow from this and the number of the pass."""
    vector: Floats
    best: Floats
    momentum: Floats
    squares: Floats
    """With `momentum`, Adam's moving averages."""
    episode_loss: Floats
    """(E,) as last seen. Episodes with a high loss are drawn more often."""
    steps: int = 0
    usual_norm: float = 0.0
    """A moving average of the gradient's length."""
    trace: list[list[float]] = field(default_factory=list)
    """ALARM_TRACE_COLUMNS for each pass."""

    def save(self, path: PathLike, settings: dict[str, Any]) -> None:
        state = vars(self) | {name: getattr(self, name).tolist() for name in _ARRAYS}
        state["trace"] = [[x if math.isfinite(x) else None for x in row] for row in self.trace]
        write_json(
            path, {"format": ALARM_FORMAT, "version": ALARM_VERSION, "settings": settings, **state}
        )


def resume_training(path: PathLike, settings: dict[str, Any]) -> TrainingState | None:
    """The state at `path`, or None if there is none yet. Any other file is refused."""
    if not is_saved(path):
        return None
    content = read_json(path)
    try:
        check_format(content, ALARM_FORMAT, ALARM_VERSION)
        stored, state = _UNLESS_STORED | content["settings"], _decode(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is a damaged checkpoint: {error!r}") from error
    check_same_fit(path, stored, _UNLESS_STORED | settings)
    return state


def _decode(content: dict[str, Any]) -> TrainingState:
    arrays: dict[str, Any] = {name: np.array(content[name], float) for name in _ARRAYS}
    usual_norm = abs(float(content["usual_norm"]))
    if not all(np.isfinite(numbers).all() for numbers in (usual_norm, *arrays.values())):
        raise ValueError("its numbers must be finite")
    return TrainingState(
        entropy=abs(int(content["entropy"])),
        steps=abs(int(content["steps"])),
        usual_norm=usual_norm,
        trace=np.array(content["trace"], float).reshape(-1, len(ALARM_TRACE_COLUMNS)).tolist(),
        **arrays,
    )


# Multiples of the learning rate. The chain has few parameters, which have far to go. Measurement
# factors take no emission power, so a small step in them moves the filter a long way.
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


def train_for_prognosis(
    cohort: Cohort,
    records: Records,
    start: HASMM,
    *,
    fresh: bool,
    reorder: bool,
    horizon: float | None,
    fixed: tuple[str, ...],
    tied: tuple[tuple[str, ...], ...],
    weights: str | None,
    teacher: Any,
    options: PrognosisOptions | None,
    seed: Seed,
    progress: bool | None,
    checkpoint: PathLike | None,
    workers: int | None,
) -> Fit:
    """What `fit(objective="prognosis")` runs. If `fresh`, `start` gives only the structure."""
    options = options or PrognosisOptions()
    if horizon is not None:
        start = start.replace(horizon=None if horizon == math.inf else horizon)
    if options.late_states is not None and not fresh:
        raise InputError("late_states conflicts with start, which settles the allowed moves")
    teacher = (
        None if teacher is None else _checked_teacher(cohort, teacher, start.horizon or math.inf)
    )
    settings = {
        "cohort": digest(cohort, start, weights),
        "model": start.to_dict(),
        "fixed": fixed,
        "tied": tied,
        "teacher": None if teacher is None else hashlib.sha256(teacher.tobytes()).hexdigest(),
        "seed": int(seed) if isinstance(seed, Integral) else None,
        **dataclasses.asdict(options),
    }
    saved = None if checkpoint is None else resume_training(checkpoint, settings)
    entropy = int(generator(seed).integers(2**53)) if saved is None else saved.entropy
    records = records._replace(weight=records.weight / records.weight.mean())
    trainer = _Trainer(
        cohort, records, start, fresh, fixed, tied, teacher, options, workers, entropy
    )
    state = trainer.first_state() if saved is None else trainer.checked(saved, checkpoint)
    try:
        with clean_interrupts(), progress_bar(progress, options.passes) as bar:
            bar.update(len(state.trace))
            while (reason := _stop_reason(state, options)) is None:
                trainer.run_pass(state)
                if checkpoint is not None:
                    state.save(checkpoint, settings)
                bar.set_postfix_str(f"loss {state.trace[-1][bool(options.validation)]:.5f}", False)
                bar.update()
    except KeyboardInterrupt:
        reason = "interrupted"
    with suppress(KeyboardInterrupt), uninterrupted():  # The work is done, so it is kept.
        result = trainer.result(cohort, state, reason, reorder)
        result.weights = weights
    return result


def _checked_teacher(cohort: Cohort, teacher: Any, horizon: float) -> Floats:
    try:
        risk = checked_scores(cohort, teacher)
        horizon_of(teacher, horizon)
    except InputError as error:
        raise InputError(f"teacher: {error}") from None
    for outside in risk[(risk < 0) | (risk > 1)][:1]:
        raise InputError(f"teacher: risks must lie in [0, 1], but one is {outside:g}")
    return risk


def _stop_reason(state: TrainingState, options: PrognosisOptions) -> str | None:
    losses = [row[1] for row in state.trace]
    if options.validation and losses and len(losses) - 1 - np.argmin(losses) >= options.patience:
        return "early_stopping"
    return "all_passes" if len(losses) >= options.passes else None


class _Trainer:
    """The vector is the model's free coordinates, the log power, and the alarm term's line."""

    def __init__(
        self,
        cohort: Cohort,
        records: Records,
        start: HASMM,
        fresh: bool,
        fixed: tuple[str, ...],
        tied: tuple[tuple[str, ...], ...],
        teacher: Floats | None,
        options: PrognosisOptions,
        workers: int | None,
        entropy: int,
    ) -> None:
        rng = np.random.default_rng([entropy])
        target = observation_targets(cohort, start.adverse, start.horizon, options.window)
        check_both_kinds(target)
        self.options, self.entropy, self.workers = options, entropy, workers
        self.constraints = Constraints.of(start, [k for k in fixed if k != _POWER], tied)
        whole, held_out = records, None
        if options.validation:
            held = np.isin(
                cohort.episodes, _split(cohort, start.adverse, options.validation, rng)[0].episodes
            )
            rows = held[cohort.episode_of_observation]
            held_out = records.take(held), target[rows]
            records, target = records.take(~held), target[~rows]
            teacher = None if teacher is None else teacher[~rows]
            check_both_kinds(target)
        if fresh:
            start = risk_separating_start(start, records, target, options, rng)
            start = start.replace(emission_power=1.0) if _POWER in fixed else start
        start = self.constraints.apply(start)
        self.problem = Problem(start, whole, self.constraints, {}, FitOptions.variance_floor)
        self.loss = Loss(start, records, target, options, workers, teacher, self.constraints)
        self.validation = None
        if held_out is not None:
            self.validation = Loss(start, *held_out, options, workers, None, self.constraints)
        check_fittable(self.problem, cohort)
        self.is_adverse = records.outcome == self.loss.adverse
        sizes = [_STEP_SIZES.get(field, 1.0) for field in self.problem.space.fields]
        self.step_sizes = options.learning_rate * np.array([*sizes, _POWER not in fixed, 2, 2])
        power = math.log(start.emission_power)
        self.start = np.array([*self.problem.start, power, 2.0, 1.0])
        self.lower = np.array([*self.problem.lower, min(power, _LOG_POWERS[0]), -np.inf, 0.1])
        self.upper = np.array([*self.problem.upper, max(power, _LOG_POWERS[1]), np.inf, np.inf])

    def first_state(self) -> TrainingState:
        return TrainingState(
            entropy=self.entropy,
            vector=self.start,
            best=self.start,
            momentum=np.zeros(len(self.start)),
            squares=np.zeros(len(self.start)),
            episode_loss=np.zeros(self.loss.records.n_episodes),
        )

    def checked(self, saved: TrainingState, path: Any) -> TrainingState:
        for name, value in vars(self.first_state()).items():
            if isinstance(value, np.ndarray) and getattr(saved, name).shape != value.shape:
                raise InputError(f"{path} is a damaged checkpoint: its {name} has the wrong size")
        return saved

    def model(self, vector: Floats) -> HASMM:
        space = self.problem.space
        return space.base.replace(
            parameters=space.parameters(vector[:-3]), emission_power=math.exp(vector[-3])
        )

    def run_pass(self, state: TrainingState) -> None:
        began, done = time.perf_counter(), len(state.trace)
        rng = np.random.default_rng([self.entropy, done + 1])
        chance = self._chances(state.episode_loss)
        drawn = rng.permutation(np.flatnonzero(rng.random(len(chance)) < chance))
        size = self.options.batch_size or min(max(len(drawn) // 30, 8), 128)
        batches = np.array_split(drawn, max(len(drawn) // size, 1))
        training_loss, skipped = 0.0, 0
        for k, episodes in enumerate(batches):
            batch = self.loss.batch(episodes, len(batches) / chance[episodes], rng)
            losses, gradient = self._gradient(state.vector, batch)
            if not (np.isfinite(gradient).all() and np.isfinite(losses).all()):
                skipped += 1
                continue
            state.episode_loss[episodes] = losses
            training_loss += float(losses @ (batch.records.weight / chance[episodes]))
            self._step(state, gradient, 1 - (done + k / len(batches)) / self.options.passes)
        held_loss = math.nan
        if self.validation is not None:
            held_loss = self.validation.of_risk(self.model(state.vector), state.vector[-2:])
        if not any(row[1] <= held_loss for row in state.trace):
            state.best = state.vector
        seconds = time.perf_counter() - began + (state.trace[-1][-1] if done else 0.0)
        state.trace.append([training_loss, held_loss, skipped, seconds])

    def _chances(self, episode_loss: Floats) -> Floats:
        """1 for adverse episodes. Half of the others' draws are even, and half go by their loss."""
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
        if self.problem.speed_limit:  # Its nats weigh as much as one observation's log loss.
            gradient = gradient.plus(self.problem.speed_limit(model)[1], -1 / len(self.loss.target))
        free = self.problem.space.pull_back(vector[:-3], gradient)
        return losses, np.concatenate([free, [by.power * model.emission_power], by.line])

    def _step(self, state: TrainingState, gradient: Floats, remaining: float) -> None:
        """Adam, on a gradient cut to twice its usual length: one long episode can dominate."""
        norm = float(np.linalg.norm(gradient))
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

    def result(self, cohort: Cohort, state: TrainingState, reason: str, reorder: bool) -> Fit:
        vector = state.best if state.trace else state.vector
        model = self.model(vector)
        trace = pd.DataFrame(state.trace, columns=list(ALARM_TRACE_COLUMNS))
        trace.insert(0, "stage", "adam")
        notes = []
        if skipped := int(trace.pop("skipped_steps").sum()):
            notes.append(f"{skipped} steps were skipped, since their gradient was not finite")
        if self.validation is not None and state.trace:
            notes.append(f"the model is that of pass {trace.validation_loss.argmin() + 1}")
        model, names = (
            arranged(model, cohort, self.constraints) if reorder else (model, model.states)
        )
        at_bounds, limits = describe_limits(self.problem, State.at(vector[:-3]), names)
        return Fit(
            model=model,
            cohort=cohort,
            method="adam",
            trace=trace.rename_axis("iteration").reset_index(),
            stop_reason=reason,
            fixed=self.constraints.fixed,
            tied=self.constraints.tied,
            at_bounds=at_bounds,
            notes=(*notes, *limits),
            workers=self.workers,
        )


def _split(
    cohort: Cohort, adverse: str, fraction: float, rng: np.random.Generator
) -> tuple[Cohort, Cohort]:
    count = cohort.outcome.count(adverse)
    if min(fraction, 1 - fraction) * count < 1:
        raise InputError(
            f"only {count} episodes end in {adverse!r}, too few to hold out {fraction:g} of them; "
            "set validation to 0"
        )
    return cohort.split(fraction, seed=rng)
