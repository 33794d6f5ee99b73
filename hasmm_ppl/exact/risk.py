"""The risk of a stay that has reached a given age, eventually or within a horizon.

Both kinds offer `values`, of shape (N, K) over the ages, and `pull_back`, which adds into a
gradient and returns the adjoint of log S at those ages.
"""

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.exact.chain import CELLS, new_chain
from hasmm_ppl.exact.dynamics import new_dynamics
from hasmm_ppl.exact.engine import Engine, Run
from hasmm_ppl.exact.forward import UNFINISHED, advance
from hasmm_ppl.exact.mesh import cut
from hasmm_ppl.exact.observations import Evidence
from hasmm_ppl.exact.quadrature import NODES, WEIGHTS
from hasmm_ppl.exact.readout import AgeTable
from hasmm_ppl.exact.resolution import Resolution
from hasmm_ppl.exact.reverse import ChainGradient, retreat
from hasmm_ppl.model import Parameters
from hasmm_ppl.model.summaries import transition_function

_PANEL_NODES = 24
_PANEL_E_FOLDS = 36.0
_HIGHEST_ORDER = 9


class EventualRisk:
    """r_i(s) = sum_j E[g_ij(X) | X > s] F_j, where F solves the jump chain's absorption equations.

    The expectation is a backward recurrence over the panels between ages. Their masses come from
    the exact survival function, so the result is exact when beta is 0.
    """

    def __init__(self, engine: Engine, ages: Floats, log_survival: Floats):
        self._p, self._allowed, self._ages = engine.p, engine.model.allowed, ages
        self._transient = np.flatnonzero(self._allowed.any(axis=1)).tolist()
        self._survives = np.exp(np.diff(log_survival, append=-np.inf))
        n = len(self._allowed)
        exits = np.zeros((len(ages) + 1, n, n))
        for i in self._transient:
            _, weight, chance = self._panels(i)
            exits[:-1, i] = (1 - self._survives[i, :, None]) * np.einsum(
                "kx,kxj->kj", weight, chance
            )
        for k in range(len(ages) - 1, -1, -1):
            exits[k] += self._survives[:, k, None] * exits[k + 1]
        self._exits, self._system = exits[:-1], np.eye(n) - exits[0]
        adverse = np.array(engine.model.states) == engine.model.adverse
        self._on_entry = np.linalg.solve(self._system, adverse)
        self.values = (self._exits @ self._on_entry + adverse).T
        mean_stay = self._p.shape / self._p.rate
        longest_stay = (np.maximum(self._p.shape, 1) / self._p.rate).max()
        self.time_left = longest_stay + np.linalg.solve(self._system, mean_stay).max()
        """A bound on the mean time to the end, from any state at any age."""

    def _panels(self, i: int) -> tuple[Floats, Floats, Floats]:
        """Nodes in each panel, their share of its mass, and g_ij there."""
        ages, shape, rate = self._ages, self._p.shape[i], self._p.rate[i]
        decay = np.maximum(rate - max(shape - 1, 0) / np.maximum(ages, ages[1]), 1e-3 * rate)
        width = np.minimum(np.diff(ages, append=np.inf), _PANEL_E_FOLDS / decay)
        x = ages[:, None] + width[:, None] * NODES[_PANEL_NODES, :_PANEL_NODES]
        log_density = (shape - 1) * np.log(x) - rate * x
        weight = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        weight *= WEIGHTS[_PANEL_NODES, :_PANEL_NODES]
        weight /= weight.sum(axis=1, keepdims=True)
        return x, weight, transition_function(self._p, self._allowed, i, x)

    def pull_back(self, values_bar: Floats, gradient: Parameters) -> Floats:
        carried = values_bar.copy()
        on_entry_bar = np.einsum("ik,kij->j", values_bar, self._exits)
        carried[:, 0] += np.linalg.solve(self._system.T, on_entry_bar)
        for k in range(1, len(self._ages)):
            carried[:, k] += self._survives[:, k - 1] * carried[:, k - 1]
        log_survival_bar = np.zeros_like(carried)
        for i in self._transient:
            x, weight, chance = self._panels(i)
            risk = chance @ self._on_entry
            panel_risk = (weight * risk).sum(axis=1)
            step = (carried[i] * self._survives[i])[:-1] * (self.values[i, 1:] - panel_risk[:-1])
            log_survival_bar[i] = -np.diff(step, prepend=0, append=0)
            weight *= (carried[i] * (1 - self._survives[i]))[:, None]
            by_log_density = weight * (risk - panel_risk[:, None])
            gradient.shape[i] += (by_log_density * np.log(x)).sum()
            gradient.rate[i] -= (by_log_density * x).sum()
            by_logit = weight[..., None] * chance * (self._on_entry - risk[..., None])
            gradient.eta[i] += by_logit.sum(axis=(0, 1))
            gradient.beta[i] += np.einsum("kxj,kx->j", by_logit, x)
        return log_survival_bar


class HorizonRisk:
    """r_i(s), the chance of an adverse ending within the horizon, from the chain itself.

    The adverse state is given one move, into an extra state "ended". A chain without data starts
    from an atom at every age and runs for the horizon. The mass that enters "ended" is linear in
    the atoms' masses, so one reverse pass gives each atom's share.
    """

    def __init__(
        self,
        engine: Engine,
        ages: Floats,
        log_survival: Floats,
        horizon: float,
        resolution: Resolution,
    ):
        model, p = engine.model, engine.p
        allowed = np.pad(model.allowed, (0, 1))
        allowed[model.states.index(model.adverse), -1] = True
        self._resolution = resolution._replace(order=min(resolution.order + 1, _HIGHEST_ORDER))
        self._dynamics = new_dynamics(
            allowed,
            np.append(p.shape, 1.0),
            np.append(p.rate, 1.0),
            np.pad(p.eta, (0, 1)),
            np.pad(p.beta, (0, 1)),
            np.zeros(len(allowed)),
            self._resolution.order,
        )
        self._edges = cut(0.0, np.empty(0), horizon, 0.0, True, self._resolution)
        self._ages, self._log_survival = ages, log_survival
        self.values = self._sweep(np.ones(log_survival.shape))[0]

    def _sweep(self, mass: Floats) -> tuple[Floats, ChainGradient]:
        """Each atom's contribution to the mass that ends, and the gradient of their sum."""
        (n, atoms), dynamics, resolution = mass.shape, self._dynamics, self._resolution
        chain = new_chain(
            self._ages[::-1].copy(),
            _by_atom(mass),
            _by_atom(-self._log_survival),
            len(self._edges) - 1,
            resolution.order,
        )
        no_depth = np.empty((n + 1, 0), np.int64)
        nothing = Evidence(
            np.empty(0), np.empty((n + 1, 0, 1)), no_depth, 1.0, np.empty((0, n + 1))
        )
        no_ages = AgeTable(1.0, 1.0, np.empty((n + 1, 0, 2)))
        given = (0.0, nothing, no_ages, UNFINISHED)
        results = advance(chain, dynamics, resolution, self._edges, *given)
        run = Run(chain, dynamics, resolution, *given, *results)
        mass_bar = np.zeros(chain.mass.shape)
        mass_bar[atoms:, n] = np.exp(chain.log_weight[atoms : chain.counts[CELLS], n, None])
        by_chain = retreat(*run, np.zeros(run.readings.shape), mass_bar)
        return (mass_bar * chain.mass)[atoms - 1 :: -1, :n].sum(axis=2).T, by_chain

    def pull_back(self, values_bar: Floats, gradient: Parameters) -> Floats:
        by_chain = self._sweep(values_bar)[1]
        gradient.shape[:] += by_chain.gamma[:-1, 0]
        gradient.rate[:] += by_chain.gamma[:-1, 1]
        gradient.eta[:] += by_chain.eta[:-1, :-1]
        gradient.beta[:] += by_chain.beta[:-1, :-1]
        return -values_bar * self.values


def _by_atom(by_state: Floats) -> Floats:
    """(N, K) by increasing age, to (K, N + 1) oldest first."""
    return np.ascontiguousarray(np.pad(by_state.T[::-1], ((0, 0), (0, 1))))
