"""A recurrent network over the observations, trained by PyTorch."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from hasmm_ppl._arguments import check_count, check_positive, generator, require
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import check_both_kinds, observation_targets
from hasmm_ppl.prognosis.baselines.scaling import Scaling
from hasmm_ppl.prognosis.features import carried_forward, stream_values
from hasmm_ppl.prognosis.scorer import Scorer


@dataclass(kw_only=True, repr=False, eq=False)
class RecurrentNetwork(Scorer):
    """An LSTM on each stream's latest value, which streams are new, the gap and the clock.

    Needs the `recurrent` extra.

    Parameters
    ----------
    adverse : str
        The outcome that the scores warn of.
    horizon : float, optional
        The time within which that outcome counts. By default, any time.
    window : float, optional
        Count the loss only on this last stretch of each episode.
    units, layers : int
        The width and the depth of the LSTM.
    dropout : float
        The share of its outputs that training drops.
    passes, batch_size : int
        The passes through the cohort, and the episodes in a step.
    learning_rate : float
        That of AdamW at first. It falls along a cosine.
    seed : int
    """

    adverse: str
    horizon: float | None = None
    window: float | None = None
    units: int = 32
    layers: int = 1
    dropout: float = 0.2
    passes: int = 6
    batch_size: int = 64
    learning_rate: float = 0.005
    seed: int = 0

    _gives_probabilities = True

    def _learn(self, cohort: Cohort) -> None:
        torch = require("torch", "recurrent")
        rng = generator(self.seed)
        target = observation_targets(cohort, self.adverse, self.horizon, self.window)
        check_both_kinds(target)
        self.scaling_ = Scaling.learn(self._readings(cohort))
        self.base_logit_ = float(logit(np.nanmean(target)))
        inputs = self._inputs(cohort)
        batches = [
            batch
            for _ in range(check_count("passes", self.passes))
            for batch in _batches(cohort, check_count("batch_size", self.batch_size), rng)
        ]
        rows_per_batch = (~np.isnan(target)).sum() * self.passes / len(batches)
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
                logits[rows[present]] = self._logits(torch.from_numpy(inputs[rows])).numpy()[
                    present
                ]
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

    def _readings(self, cohort: Cohort) -> np.ndarray:
        latest = [carried_forward(cohort, x) for x in stream_values(cohort, self.streams_).T]
        gap = np.diff(cohort.times, prepend=0.0)
        first = cohort.offsets[:-1][np.diff(cohort.offsets) > 0]
        gap[first] = cohort.times[first]
        return np.array([*latest, gap, cohort.times], np.float32).T

    def _inputs(self, cohort: Cohort) -> np.ndarray:
        measured = ~np.isnan(stream_values(cohort, self.streams_))
        return np.hstack([self.scaling_.fill(self._readings(cohort)), measured], dtype=np.float32)


def _batches(cohort: Cohort, size: int, rng: np.random.Generator) -> Iterator[tuple[Ints, Bools]]:
    """Rows (steps, episodes), padded at the end, and which of them are real.

    Episodes are drawn at random. Batches of like length would be cheaper, but length goes with
    the outcome, and such batches pull the network to and fro.
    """
    lengths = np.diff(cohort.offsets)
    order = rng.permutation(np.flatnonzero(lengths))
    for first in range(0, len(order), size):
        episodes = order[first : first + size]
        step = np.arange(lengths[episodes].max())[:, None]
        present = step < lengths[episodes]
        yield np.where(present, cohort.offsets[episodes] + step, 0), present
