"""The table of q_ij and S_i at the knots, which is the recursion's only view of the sojourns."""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl._simd import WIDTH
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.frozen import splitting
from hasmm_ppl.exact.frozen.recursion import Lanes
from hasmm_ppl.exact.frozen.tabulation import Tabulation
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.parameters import ChainParameters
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays.hazards import Competing, by_row


class Exits:
    """The lanes of a model, and which of them leave each state that has a sojourn."""

    def __init__(self, model: HASMM):
        transient, states = model.allowed.any(axis=1), np.arange(model.n_states)
        source, target = np.nonzero(model.allowed | np.diag(model.timed & ~transient))
        self.first = np.searchsorted(source, range(model.n_states + 1))
        """(N + 1,) each state's first lane."""
        self.with_odds = np.flatnonzero(model.timed & ~(model.exits == HAZARDS).any(axis=1))
        """The states whose q_ij is a sojourn density times a transition probability."""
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
        self._laws, self._part = laws, part
        self._knots = splitting.Knots(
            exits.with_odds, exits.first, exits.lanes.target, part.leader, part.ages
        )
        self._clock = splitting.clocks(self._knots, chain.log_stretch)
        logs = np.empty((1 + part.censored, *self._clock.shape))
        for i in exits.with_odds.tolist():
            logs[0, i] = laws[i].log_density(self._clock[i])
            if part.censored:
                logs[1, i] = laws[i].log_survival(self._clock[i])
        self.table = np.zeros((len(logs), len(part.ages), len(exits.lanes.source)))
        self._probability = splitting.split(self._knots, chain, beta.copy(), logs, self.table)

        self._hazards: dict[int, tuple[Competing, slice]] = {}
        for i, law in enumerate(laws):
            if isinstance(law, Competing):
                lanes = slice(*exits.first[i : i + 2])
                law = law.under(chain.eta[part.leader, i, exits.lanes.target[lanes, None]])
                log_survival, self._hazards[i] = law.log_survival(part.ages), (law, lanes)
                self.table[0, :, lanes] = np.exp(law.log_hazards(part.ages) + log_survival).T
                self.table[1:, :, lanes.start] = np.exp(log_survival)

    @np.errstate(all="ignore")
    def pull_back(self, table_bar: Floats, by: ChainGradient) -> None:
        """Add the gradient of sum(table_bar * table). Each table's goes to its leading episode."""
        part, by_log, most = self._part, self.table * table_bar, by.sojourn.shape[2]
        stretching = np.zeros((len(self._laws), most))
        scores = np.zeros((len(by_log), len(self._laws), most, len(part.ages)))
        for i in self._knots.states.tolist():
            law, count = self._laws[i], len(self._laws[i].parameters)
            stretching[i, :count] = law.stretch_slopes()
            scores[0, i, :count] = law.density_score(self._clock[i])
            if part.censored:
                scores[1, i, :count] = law.survival_score(self._clock[i])
        into = by.sojourn, by.log_stretch, by.eta, by.beta
        splitting.pull_back(self._knots, self._probability, scores, stretching, by_log, *into)

        for i, (law, lanes) in self._hazards.items():
            by_hazards, leaders = by_log[0, :, lanes].T, part.leader[part.firsts]
            by_survival = by_hazards.sum(axis=0) + by_log[1:, :, lanes.start].sum(axis=0)
            by_ratios, by_laws = (
                np.add.reduceat(each, part.firsts, axis=-1)
                for each in law.pull_back(part.ages, by_hazards, by_survival)
            )
            by.eta[leaders, i, self._knots.target[lanes, None]] += by_ratios
            row, (count, size, _) = by_row(self._laws)[1][i], by_laws.shape
            by.sojourn[leaders, row : row + count, :size] += by_laws.transpose(2, 0, 1)
