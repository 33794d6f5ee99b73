"""The posterior of an episode that may have ended, as a mixture over the possible cases."""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._arrays import ranges
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.model import HASMM


class Cases(NamedTuple):
    """Each episode's possible `Records.completions`, in order. Most have just one."""

    records: Records
    owner: Ints
    """(cases,) the position of each case's episode."""
    share: Floats
    """(cases,) the posterior probability of each case."""
    offsets: Ints
    """(E + 1,) the offsets of the episodes' rows."""

    @classmethod
    def of(cls, model: HASMM, records: Records, tol: float, workers: int | None) -> "Cases":
        every = np.arange(records.n_episodes)
        if not records.open_rows.any():
            return cls(records, every, np.ones(len(every)), records.offsets)
        owner, completions = records.completions()
        values = episode_log_likelihoods(model, completions, tol / 4, workers)[0]
        # An episode with no possible case stays as it is, so that its failure is reported.
        possible = np.isfinite(values)
        whole = np.setdiff1d(every, owner[possible])
        cases = records.take(whole).joined(completions.take(possible))
        owner = np.append(whole, owner[possible])
        values, total = np.append(0.0 * whole, values[possible]), np.full(len(every), -np.inf)
        np.logaddexp.at(total, owner, values)
        order, share = np.argsort(owner, kind="stable"), np.exp(values - total[owner])
        return cls(cases.take(order), owner[order], share[order], records.offsets)

    def padded(self, by_row: Floats, once_ended: Floats) -> tuple[Floats, Ints, Ints]:
        """The cases' rows, padded after each case's ending with its row of `once_ended`.

        Also returns each row's case, and its position among the episodes' rows.
        """
        offsets, row = ranges(self.offsets[self.owner], self.offsets[self.owner + 1])
        case = np.repeat(np.arange(len(self.owner)), np.diff(offsets))
        rows = once_ended[case]
        rows[ranges(offsets[:-1], offsets[:-1] + np.diff(self.records.offsets))[1]] = by_row
        return rows, case, row
