"""A soft bound on how fast effects on hazards may make a state's clock run.

Effects multiply, so one wild reading can shorten a stay to minutes of a follow-up of years. The
likelihood hardly minds, but every pass must then follow the chain through each of those minutes.
"""

import math

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import ChainParameters, add_chain_gradient, chain_at
from hasmm_ppl.model.summaries import mean_stays

_MOST_PERIODS = 200
_STIFFNESS = 2.0


class SpeedLimit:
    """A penalty on the mean stays below `shortest`, under the most extreme of the (K, C) terms."""

    def __init__(self, terms: Floats, spread: Floats, shortest: float):
        distinct, self._log_shortest = np.unique(terms, axis=0), math.log(shortest)
        self._terms = distinct[np.argsort(((distinct / spread) ** 2).sum(axis=1))[-_MOST_PERIODS:]]

    def excess(self, model: HASMM) -> Floats:
        """(periods, N) by how many e-folds each mean stay is too short, or 0."""
        log_stretch = chain_at(model.parameters, self._terms, model.allowed).log_stretch
        log_stay = log_stretch + np.log(np.where(model.timed, mean_stays(model), np.inf))
        return np.maximum(self._log_shortest - log_stay, 0.0)

    def __call__(self, model: HASMM) -> tuple[float, Parameters]:
        """What it adds to the objective, and the gradient of that."""
        p, excess = model.parameters, self.excess(model)
        gradient, by_log_stay = p.map(np.zeros_like), _STIFFNESS * excess
        if excess.any():
            by = ChainParameters(0 * excess, by_log_stay, np.zeros((len(excess), *p.eta.shape)))
            add_chain_gradient(p, self._terms, model.allowed, by, gradient)
            for i, law in enumerate(model.laws()):
                slopes = law.slopes(lambda nudged: math.log(nudged.mean()))
                for own, slope in zip(law.parameters, slopes, strict=True):
                    gradient[own.name][i] = slope * by_log_stay[:, i].sum()
        return -float((by_log_stay * excess).sum()) / 2, gradient
