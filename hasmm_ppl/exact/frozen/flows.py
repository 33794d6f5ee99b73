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
from hasmm_ppl.stays.hazards import Competing, by_row


class Exits:
    """The lanes of a model, and which of them leave each state that has a sojourn."""

    def __init__(self, model: HASMM):
        transient, states = model.allowed.any(axis=1), np.arange(model.n_states)
        source, target = np.nonzero(model.allowed | np.diag(model.timed & ~transient))
        self.pairs = source[:, None], target[:, None]
        firsts, stops = (np.searchsorted(source, states, side) for side in ("left", "right"))
        self.of_state = {int(i): slice(firsts[i], stops[i]) for i in np.unique(source)}
        ends = (target == states[:, None]) & ((source == target) | ~model.timed[target])
        outcome = np.vstack([ends, np.diff(source, prepend=-1) > 0])
        padding = -len(source) % WIDTH
        self.lanes = Lanes(
            np.append(source, np.full(padding, source[0])),
            np.append(target, np.full(padding, source[0])),
            np.argsort(np.argsort(~transient, kind="stable")),
            int(transient.sum()),
            np.pad(1.0 * outcome, ((0, 0), (0, padding))),
        )


class Flows:
    """Equation (1) at the ages of a tabulation, under the `chain` of each episode of its batch.

    Only this class knows how a state makes its q_ij and S_i.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        exits: Exits,
        laws: Sequence[StayLaw],
        chain: ChainParameters,
        beta: Floats,
        part: Tabulation,
    ):
        self._exits, self._laws, self._part = exits, laws, part
        speed = np.exp(-chain.log_stretch[part.leaders].T).repeat(part.sizes, axis=1)
        eta, beta = chain.eta[part.leaders, *exits.pairs], beta[exits.pairs]
        self._clock, self._probabilities = speed * part.ages, {}
        self._values = np.zeros((1 + part.censored, len(exits.lanes.source), len(part.ages)))
        self._hazards: dict[int, Competing] = {}
        for i, lanes in exits.of_state.items():
            if isinstance(law := laws[i], Competing):
                law = self._hazards[i] = law.under(eta[lanes].repeat(part.sizes, axis=1))
                log_survival = law.log_survival(part.ages)
                self._values[0, lanes] = np.exp(law.log_hazards(part.ages) + log_survival)
                self._values[1:, lanes.start] = np.exp(log_survival)
                continue
            q = np.exp(laws[i].log_density(self._clock[i])) * speed[i]
            if lanes.stop - lanes.start > 1:
                odds = eta[lanes].repeat(part.sizes, axis=1)
                odds += beta[lanes] * part.ages
                np.exp(odds - odds.max(axis=0), out=odds)
                odds /= odds.sum(axis=0)
                self._probabilities[i], q = odds, q * odds
            self._values[0, lanes] = q
            if part.censored:
                self._values[1, lanes.start] = np.exp(laws[i].log_survival(self._clock[i]))
        self.table = self._values.transpose(0, 2, 1).copy()

    @np.errstate(all="ignore")
    def pull_back(self, table_bar: Floats, by: ChainGradient) -> None:
        """Add the gradient of sum(table_bar * table), each kind's to that of its leader."""
        part, pairs, first = self._part, self._exits.pairs, by_row(self._laws)[1]
        by_log = self._values * table_bar.transpose(0, 2, 1)
        by_law = np.zeros((*by.sojourn.shape[1:], len(part.ages)))
        slopes, by_logit = np.zeros(by_law.shape[:2]), np.zeros((2, len(pairs[0]), len(part.ages)))
        for i, lanes in self._exits.of_state.items():
            law, clock, by_density = self._laws[i], self._clock[i], by_log[0, lanes].sum(axis=0)
            if hazards := self._hazards.get(i):
                by_survival = by_density + by_log[1:, lanes.start].sum(axis=0)
                by_logit[0, lanes], each = hazards.pull_back(
                    part.ages, by_log[0, lanes], by_survival
                )
                by_law[first[i] : first[i] + len(each), : each.shape[1]] = each
                continue
            count = len(law.parameters)
            # Where a density has underflowed, its score may be anything.
            np.multiply(
                by_density, law.density_score(clock), by_law[i, :count], where=by_density != 0
            )
            if part.censored:
                weight = by_log[1, lanes.start]
                by_law[i, :count] += np.where(weight != 0, weight * law.survival_score(clock), 0.0)
            if i in self._probabilities:
                by_logit[0, lanes] = by_log[0, lanes] - by_density * self._probabilities[i]
            slopes[i, :count] = law.stretch_slopes()
        np.multiply(by_logit[0], part.ages, out=by_logit[1])
        by_law, by_logit = (np.add.reduceat(x, part.firsts, axis=2) for x in (by_law, by_logit))
        by.sojourn[part.leaders] += by_law.transpose(2, 0, 1)
        by.log_stretch[part.leaders] += (slopes[:, None] @ by_law)[: len(first), 0].T
        index = part.leaders, *pairs
        by.eta[index] += by_logit[0]
        by.beta[index] += by_logit[1]
