"""The chance that a stay is the episode's first, which Algorithm 6 needs and never derives.

It is taken from the exact posterior, so that no guess of ours adds to the method's error.
"""

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.engine import EpisodeRunner, impossible
from hasmm_ppl.exact.sampling.paths import EpisodeSampler
from hasmm_ppl.exact.sampling.proposal import first_stay_chance

LAST = -1
"""In place of the state that follows the last stay."""


class FirstStay:
    def __init__(self, runner: EpisodeRunner, name: object):
        self._exact = EpisodeSampler(runner, seed=0, halvings=1)
        if not np.isfinite(self._exact.log_likelihood):
            raise impossible(name, self._exact.log_likelihood)

    def chance(self, exit_time: Floats, following: Ints) -> Floats:
        """(K, N) P(the stay is the first, and in state i | when it ends, what follows, the data).

        It is proportional to initial_i L_i v_i g_ij, as in the paper. A row is zero if the data
        rule that exit out.
        """
        return first_stay_chance(self._exact.proposal, self._exact.dynamics, exit_time, following)
