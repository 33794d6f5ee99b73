"""The chance of the adverse ending, ever, for a stay that has reached a given age."""

import math

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.engine import Engine
from hasmm_ppl.exact.gradient.parameters import no_gradient
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.mesh import NODES, WEIGHTS
from hasmm_ppl.exact.stay_table import oldest_age, timed_laws
from hasmm_ppl.model.summaries import transition_function

_PANEL_NODES = 24
_PANEL_E_FOLDS = 36.0


class EventualRisk:
    """Equation (19): r_i(s) = [i is adverse] + sum_j E[g_ij(X) | X > s] F_j, where F = r(0).

    The expectation is a backward recurrence over the panels between ages. Their masses come from
    the exact survival function, so the result is exact when beta is 0.
    """

    def __init__(self, engine: Engine, ages: Floats, log_survival: Floats):
        self._engine, self._allowed, self._ages = engine, engine.allowed, ages
        self._transient = np.flatnonzero(self._allowed.any(axis=1)).tolist()
        self._survives = np.exp(np.diff(log_survival, append=-np.inf))
        n = len(self._allowed)
        exits = np.zeros((len(ages) + 1, n, n))
        for i in self._transient:
            _, _, weight, chance = self._panels(i)
            exits[:-1, i] = (1 - self._survives[i, :, None]) * np.einsum(
                "kx,kxj->kj", weight, chance
            )
        for k in range(len(ages) - 1, -1, -1):
            exits[k] += self._survives[:, k, None] * exits[k + 1]
        self._exits, self._system = exits[:-1], np.eye(n) - exits[0]
        adverse = np.array(engine.model.states) == engine.model.adverse
        self._on_entry = np.linalg.solve(self._system, adverse)
        self.values = (self._exits @ self._on_entry + adverse).T
        stretch = np.exp(engine.log_stretch[0])
        mean_stay = stretch * [law.mean() for law in engine.laws]
        # Only the factor of equation (16) bounds the mean of what is left of a stay.
        left = [
            max(law.power, 1) / law.decay if law.decay else math.inf
            for law in timed_laws(engine.laws)
        ]
        longest = math.inf if engine.stays.curved.any() else (stretch * left).max()
        self.time_left = longest + np.linalg.solve(self._system, mean_stay).max()
        """A bound on the mean time to the end, from any state at any age."""

    def _panels(self, i: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Nodes in each panel, as ages and on the law's clock; their share of its mass; g_ij."""
        engine, ages, law = self._engine, self._ages, self._engine.laws[i]
        speed, oldest = math.exp(-engine.log_stretch[0, i]), oldest_age(law)
        clock = np.minimum(speed * np.maximum(ages, ages[1]), oldest)
        log_hazard = np.maximum(law.log_density(clock) - law.log_survival(clock), -700)
        width = np.minimum(
            np.diff(ages, append=np.inf), _PANEL_E_FOLDS / speed / np.exp(log_hazard)
        )
        x = ages[:, None] + width[:, None] * NODES[_PANEL_NODES, :_PANEL_NODES]
        clock = np.minimum(speed * x, oldest)
        weight = softmax(law.log_density(clock) + np.log(WEIGHTS[_PANEL_NODES, :_PANEL_NODES]))
        p = engine.model.parameters.replace(eta=engine.eta[0])
        return x, clock, weight, transition_function(p, self._allowed, i, x)

    def pull_back(self, values_bar: Floats) -> tuple[ChainGradient, Floats]:
        """The gradient with log S held, and the adjoint of log S at the ages."""
        by = no_gradient(self._engine.model, 1)
        carried = values_bar.copy()
        on_entry_bar = np.einsum("ik,kij->j", values_bar, self._exits)
        carried[:, 0] += np.linalg.solve(self._system.T, on_entry_bar)
        for k in range(1, len(self._ages)):
            carried[:, k] += self._survives[:, k - 1] * carried[:, k - 1]
        log_survival_bar = np.zeros_like(carried)
        for i in self._transient:
            x, clock, weight, chance = self._panels(i)
            risk = chance @ self._on_entry
            panel_risk = (weight * risk).sum(axis=1)
            step = (carried[i] * self._survives[i])[:-1] * (self.values[i, 1:] - panel_risk[:-1])
            log_survival_bar[i] = -np.diff(step, prepend=0, append=0)
            weight *= (carried[i] * (1 - self._survives[i]))[:, None]
            by_log_density = weight * (risk - panel_risk[:, None])
            law = self._engine.laws[i]
            by_law = (by_log_density * law.density_score(clock)).sum(axis=(1, 2))
            by.stay[0, i, : len(by_law)], by.log_stretch[0, i] = (
                by_law,
                by_law @ law.stretch_slopes(),
            )
            by_logit = weight[..., None] * chance * (self._on_entry - risk[..., None])
            by.eta[0, i] += by_logit.sum(axis=(0, 1))
            by.beta[0, i] += np.einsum("kxj,kx->j", by_logit, x)
        return by, log_survival_bar
