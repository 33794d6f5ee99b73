"""The chance that a stay is the episode's first, which Algorithm 6 needs and never derives.

It is taken from the exact posterior, so that no guess of ours adds to the method's error.
"""

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.backward import _ATOM, _KIND, _STATE, _WEIGHT, _new_menu, _offer
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.engine import EpisodeRunner, impossible
from hasmm_ppl.exact.proposal import Proposal
from hasmm_ppl.exact.sampling import _Sampler

LAST = -1
"""In place of the state that follows the last stay."""


class FirstStay:
    def __init__(self, runner: EpisodeRunner, name: object):
        self._exact = _Sampler(runner, seed=0, halvings=1)
        if not np.isfinite(self._exact.log_likelihood):
            raise impossible(name, self._exact.log_likelihood)

    def chance(self, exit_time: Floats, following: Ints) -> Floats:
        """(K, N) P(the stay is the first, and in state i | when it ends, what follows, the data).

        It is proportional to initial_i L_i v_i g_ij, as in the paper. A row is zero if the data
        rule that exit out.
        """
        return _chance(self._exact._proposal, self._exact._dynamics, exit_time, following)


@compiled
def _chance(proposal: Proposal, dynamics: Dynamics, exit_time: Floats, following: Ints) -> Floats:
    n_states, cells = proposal.log_entry.shape
    menu, chance = _new_menu(proposal), np.zeros((len(exit_time), n_states))
    for row in range(len(exit_time)):
        cell = cells - 1
        while cell > 1 and proposal.start[cell] >= exit_time[row]:
            cell -= 1
        _offer(menu, proposal, dynamics, cell, exit_time[row], following[row])
        for k in range(int(menu.total[1]) if menu.total[0] > 0 else 0):
            if menu.index[k, _KIND] == _ATOM:
                chance[row, menu.index[k, _STATE]] = menu.value[_WEIGHT, k] / menu.total[0]
    return chance
