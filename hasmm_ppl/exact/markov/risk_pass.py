"""A Markov model's risk within a horizon, with the gradient of any loss on it.

A row's risk is the likelihood of one more episode, which starts from the filter there and ends
adversely within the horizon. So the passes that serve the likelihood serve the risk too.
"""

import numpy as np
from scipy.special import log_softmax

from hasmm_ppl._types import CENSORED, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.markov import recursion
from hasmm_ppl.exact.markov.filter import MarkovFilter, Timeline, shortened, until_last_row
from hasmm_ppl.model import HASMM, Parameters


class RiskPass(MarkovFilter):
    """As `FilterPass`, at the model's own horizon. The shapes and beta get no gradient."""

    def __init__(self, model: HASMM, records: Records):
        unended = until_last_row(records._replace(outcome=np.full_like(records.outcome, CENSORED)))
        super().__init__(model, model.parameters, Timeline.of(model, unended), model.emission_power)
        rows, adverse = len(records.times), model.states.index(model.adverse)
        gap, outcome = np.full(rows, model.horizon, float), np.full(rows, adverse)
        ahead = recursion.Steps(
            np.arange(rows + 1), self._after_rows(), gap, gap, 0 * gap, outcome, gap
        )
        ahead, self._ends, too_long = shortened(ahead, self.rates)
        with np.errstate(invalid="ignore"):  # An impossible episode has no filter.
            self._filtered = log_softmax(self._weights[self._row_step], axis=1)
        self._reached = np.zeros((len(ahead.gap), self._filtered.shape[1]))
        self._reached[self._ends, :-1] = -np.inf
        self._looking = self.rates, ahead, self._series, self._filtered, self._reached
        log_risk = np.where(too_long, np.nan, 0.0)
        recursion.forward(*self._looking, log_risk)
        self.risks = np.exp(log_risk)

    def pull_back(self, by_risk: Floats) -> tuple[Parameters, float]:
        """The gradient of the (M,) `risks`, so weighted: in the parameters, and in the power."""
        into, by_log_risk = self._nothing_expected(), by_risk * self.risks
        ahead = into._replace(
            state=np.zeros(self._reached.shape), start=np.zeros(self._filtered.shape)
        )
        ahead.state[self._ends, -1] = by_log_risk
        recursion.reverse(*self._looking, np.flatnonzero(by_log_risk), ahead)
        into.state[self._row_step] = ahead.start - by_log_risk[:, None] * np.exp(self._filtered)
        recursion.reverse(*self._given(), np.arange(len(self.values)), into)
        by_row = self._by_state(into.state[self._row_step])
        return self._pull_back(into), float(by_row[by_row != 0] @ self._table[by_row != 0])
