"""The table of q_ij and S_i at the knots, and its adjoint. It is all that the recursion sees."""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl._simd import WIDTH
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.frozen.recursion import Lanes
from hasmm_ppl.exact.frozen.tabulation import Tabulation
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import ChainParameters
from hasmm_ppl.seams import StayLaw


class Exits:
    """The lanes of a model, and which of them leave each state that has a sojourn."""

    def __init__(self, model: HASMM):
        transient, states = model.allowed.any(axis=1), np.arange(model.n_states)
        source, target = np.nonzero(model.allowed | np.diag(model.timed & ~transient))
        firsts, stops = (np.searchsorted(source, states, side) for side in ("left", "right"))
        self.of_state = {int(i): slice(firsts[i], stops[i]) for i in np.unique(source)}
        ends = (target == states[:, None]) & ((source == target) | ~model.timed[target])
        outcome = np.vstack([ends, np.diff(source, prepend=-1) > 0])
        padding = -len(source) % WIDTH
        self.lanes = Lanes(
            *(np.append(each, np.full(padding, source[0])) for each in (source, target)),
            np.argsort(np.argsort(~transient, kind="stable")),
            int(transient.sum()),
            np.pad(1.0 * outcome, ((0, 0), (0, padding))),
        )


class Flows:
    """Equation (1) at the ages of a tabulation, under the `chain` of each episode of its batch."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        exits: Exits,
        laws: Sequence[StayLaw],
        chain: ChainParameters,
        beta: Floats,
        part: Tabulation,
    ):
        episodes, sizes, ages, censored = part.leaders, part.sizes, part.ages, part.censored
        self._exits, self._laws, self._episodes, self._sizes = exits, laws, episodes, sizes
        speed = np.repeat(np.exp(-chain.log_stretch[episodes].T), sizes, axis=1)
        self._ages, self._clock, self._probabilities = ages, speed * ages, {}
        self._values = np.zeros((1 + censored, len(exits.lanes.source), len(ages)))
        for i, lanes in exits.of_state.items():
            q, targets = np.exp(laws[i].log_density(self._clock[i])), exits.lanes.target[lanes]
            if len(targets) > 1:
                odds = np.repeat(chain.eta[episodes, i].T[targets], sizes, axis=1)
                odds += beta[i, targets, None] * ages
                np.exp(odds - odds.max(axis=0), out=odds)
                odds /= odds.sum(axis=0)
                self._probabilities[i], q = odds, q * odds
            np.multiply(q, speed[i], out=self._values[0, lanes])
            if censored:
                self._values[1, lanes.start] = np.exp(laws[i].log_survival(self._clock[i]))
        self.table = self._values.transpose(0, 2, 1).copy()

    @np.errstate(all="ignore")
    def pull_back(self, table_bar: Floats, by: ChainGradient) -> None:
        """Add the gradient of sum(table_bar * table), each part to that of its episode."""
        by_log, episodes = self._values * table_bar.transpose(0, 2, 1), self._episodes
        firsts = np.cumsum(self._sizes) - self._sizes
        for i, lanes in self._exits.of_state.items():
            law, clock, by_density = self._laws[i], self._clock[i], by_log[0, lanes].sum(axis=0)
            by_knot = _weighted(by_density, law.density_score(clock))
            if len(by_log) > 1:
                by_knot += _weighted(by_log[1, lanes.start], law.survival_score(clock))
            by_law = np.add.reduceat(by_knot, firsts, axis=1)
            by.sojourn[episodes, i, : len(by_law)] += by_law.T
            by.log_stretch[episodes, i] += law.stretch_slopes() @ by_law
            if i in self._probabilities:
                by_logit = by_log[0, lanes] - by_density * self._probabilities[i]
                index = episodes, i, self._exits.lanes.target[lanes, None]
                by.eta[index] += np.add.reduceat(by_logit, firsts, axis=1)
                by.beta[index] += np.add.reduceat(by_logit * self._ages, firsts, axis=1)


def _weighted(weight: Floats, score: Floats) -> Floats:
    """Where a density has underflowed, its score may be anything."""
    return np.where(weight == 0, 0.0, weight * score)
