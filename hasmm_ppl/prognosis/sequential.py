"""Baselines that model the whole sequence: a recurrent network, and two Gaussian processes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from hasmm_ppl._arguments import check_count, check_positive, generator, require
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.targets import Targets, check_both_kinds, ending_weights, episode_targets
from hasmm_ppl.exact.tables import Emissions
from hasmm_ppl.learning import Specification
from hasmm_ppl.learning.mcem import maximise_on_paths
from hasmm_ppl.learning.specification import blank_model
from hasmm_ppl.prognosis.features import Scaling, carried_forward, stream_values
from hasmm_ppl.prognosis.scorer import Regression, Scorer

_NEGLIGIBLE = 1e-12
_OUTCOMES = ("other", "adverse")


@dataclass(kw_only=True, repr=False, eq=False)
class RecurrentNetwork(Regression):
    """An LSTM network, which needs the `recurrent` extra.

    Its inputs are each stream's latest value, indicators of which streams were just measured, the
    time since the previous observation, and the time.

    Parameters
    ----------
    adverse, horizon, window, seed
        As for `Logistic`.
    units, layers : int
        The width and the depth of the LSTM.
    dropout : float
        The fraction of its outputs that is dropped in training.
    passes, batch_size : int
        The number of epochs, and the number of episodes in a batch.
    learning_rate : float
        AdamW's initial learning rate, which then follows a cosine schedule.
    """

    units: int = 32
    layers: int = 1
    dropout: float = 0.2
    passes: int = 6
    batch_size: int = 64
    learning_rate: float = 0.005
    seed: int = 0

    _gives_probabilities = True

    def _regress(self, cohort: Cohort, targets: Targets) -> None:
        torch = require("torch", "recurrent")
        rng, (target, weight, _) = generator(self.seed), targets
        self.scaling_ = Scaling.learn(self._features(cohort))
        self.base_logit_ = float(logit(np.nansum(weight * target) / weight.sum()))
        inputs = self._inputs(cohort)
        batches = [
            batch
            for _ in range(check_count("passes", self.passes))
            for batch in _batches(cohort, check_count("batch_size", self.batch_size), rng)
        ]
        rows_per_batch = weight.sum() * self.passes / len(batches)
        with torch.random.fork_rng():
            torch.manual_seed(int(rng.integers(2**31)))
            self.network_ = self._network(torch, inputs.shape[1])
            rate = check_positive("learning_rate", self.learning_rate)
            optimiser = torch.optim.AdamW(self.network_.parameters(), rate, weight_decay=0.1)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
            for rows, present in batches:
                counted = present & ~np.isnan(target[rows])
                loss = torch.nn.functional.binary_cross_entropy_with_logits(
                    self._logits(torch.from_numpy(inputs[rows]))[torch.from_numpy(counted)],
                    torch.from_numpy(target[rows][counted].astype(np.float32)),
                    torch.from_numpy(weight[rows][counted].astype(np.float32)),
                    reduction="sum",
                )
                optimiser.zero_grad()
                (loss / rows_per_batch).backward()
                torch.nn.utils.clip_grad_norm_(self.network_.parameters(), 1.0)
                optimiser.step()
                schedule.step()
        self.network_.eval()

    def _risk(self, cohort: Cohort) -> Floats:
        torch = require("torch", "recurrent")
        inputs, logits = self._inputs(cohort), np.empty(cohort.n_observations)
        with torch.no_grad():
            for rows, present in _batches(cohort, self.batch_size, np.random.default_rng(0)):
                padded = self._logits(torch.from_numpy(inputs[rows])).numpy()
                logits[rows[present]] = padded[present]
        return expit(logits)

    def _network(self, torch: Any, width: int) -> Any:
        units, layers = check_count("units", self.units), check_count("layers", self.layers)
        return torch.nn.ModuleDict(
            {
                "memory": torch.nn.LSTM(width, units, layers),
                "dropout": torch.nn.Dropout(self.dropout),
                "output": torch.nn.Linear(units, 1),
            }
        )

    def _logits(self, inputs: Any) -> Any:
        hidden, _ = self.network_["memory"](inputs)
        return self.network_["output"](self.network_["dropout"](hidden))[..., 0] + self.base_logit_

    def _features(self, cohort: Cohort) -> np.ndarray:
        latest = [carried_forward(cohort, x) for x in stream_values(cohort, self.streams_).T]
        gap = np.diff(cohort.times, prepend=0.0)
        first = cohort.offsets[:-1][np.diff(cohort.offsets) > 0]
        gap[first] = cohort.times[first]
        return np.array([*latest, gap, cohort.times], np.float32).T

    def _inputs(self, cohort: Cohort) -> np.ndarray:
        measured = ~np.isnan(stream_values(cohort, self.streams_))
        return np.hstack([self.scaling_.fill(self._features(cohort)), measured], dtype=np.float32)


def _batches(cohort: Cohort, size: int, rng: np.random.Generator) -> Iterator[tuple[Ints, Bools]]:
    """Yield row indices (steps, episodes), padded at the end, and a mask of the real ones.

    Episodes are drawn at random. Batches of similar length would be cheaper, but length is
    correlated with the outcome, so their gradients would be biased.
    """
    lengths = np.diff(cohort.offsets)
    order = rng.permutation(np.flatnonzero(lengths))
    for first in range(0, len(order), size):
        episodes = order[first : first + size]
        step = np.arange(lengths[episodes].max())[:, None]
        present = step < lengths[episodes]
        yield np.where(present, cohort.offsets[episodes] + step, 0), present


@dataclass(kw_only=True, repr=False, eq=False)
class GaussianProcessTest(Scorer):
    """The running log-likelihood ratio of two Gaussian processes, for adverse and other episodes.

    Each process has an unstructured covariance between streams, and is fitted by maximum
    likelihood. The pair is stored as `model_`, a HASMM with no transient state.

    Parameters
    ----------
    adverse, kernel, log, clip
        As for `hasmm_ppl.fit`.
    max_episodes, seed : int
        A class with more episodes is subsampled, with this seed.
    iterations : int
        The maximum number of iterations of the optimiser.
    """

    adverse: str
    kernel: str = "matern12"
    log: tuple[str, ...] = ()
    clip: float | None = 0.002
    max_episodes: int = 500
    iterations: int = 30
    seed: int = 0

    def _learn(self, cohort: Cohort) -> None:
        rng, ending = generator(self.seed), episode_targets(cohort, self.adverse)
        ending[(np.diff(cohort.offsets) == 0) | (cohort.end_time == 0)] = np.nan
        check_both_kinds(ending)
        most = check_count("max_episodes", self.max_episodes)
        kinds = [rng.permutation(np.flatnonzero(ending == kind))[:most] for kind in (0, 1)]
        state = np.repeat([0, 1], list(map(len, kinds)))
        sample = cohort.take(chosen := np.concatenate(kinds))
        sample = sample.replace(outcome=[_OUTCOMES[i] for i in state], known_states={}, exact=())
        specification = Specification(
            2, adverse="adverse", kernel=self.kernel, log=self.log, clip=self.clip
        )
        start, records = blank_model(sample, specification)
        paths = Paths.from_stays(
            [[([i], [end])] for i, end in zip(state, sample.end_time, strict=True)],
            episodes=sample.episodes,
            states=start.states,
            end_time=sample.end_time,
        )
        self.model_ = maximise_on_paths(
            start,
            records,
            paths,
            ending_weights(cohort)[chosen, None],
            fixed=("initial", "shape", "rate"),
            steps=check_count("iterations", self.iterations),
        )

    def _risk(self, cohort: Cohort) -> Floats:
        records = bind(self.model_, cohort.replace(known_states={}, exact=()), outcomes=False)
        ratio = np.zeros(cohort.n_observations)
        for e in range(len(cohort)):
            episode = records.take([e])
            # Every row is conditioned on all before it, as far as the kernel remembers them.
            emissions = Emissions(self.model_, self.model_.parameters, episode)
            depth = emissions.depth(_NEGLIGIBLE)
            table = emissions.evidence(depth).table
            other, adverse = np.take_along_axis(table, depth[..., None], axis=2)[..., 0]
            ratio[cohort.rows(e)] = np.cumsum(adverse - other)
        return ratio
