"""The chance of the adverse ending within a horizon, for a stay that has reached a given age."""

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.exact.engine import Engine, ForwardPass
from hasmm_ppl.exact.forward.chain import CELLS, UNFINISHED, Ending, new_chain, no_evidence
from hasmm_ppl.exact.forward.dynamics import RiskTable, new_dynamics
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.mesh import Resolution, cut
from hasmm_ppl.exact.stay_table import stay_table
from hasmm_ppl.stays import Instant

_HIGHEST_ORDER = 9
# A stay this far beyond its law's exponential tail ends faster than any cell can follow.
_LEAST_LOG_SURVIVAL = -1000.0


class HorizonRisk:
    """Equation (20): r_i(s), from the chain itself.

    The adverse state is given one move, into an extra state "ended", unless it is instant and so
    serves as that itself. A chain without data starts
    from an atom at every age and runs for the horizon. The mass that enters "ended" is linear in
    the atoms' masses, so one reverse pass gives each atom's share.
    """

    def __init__(
        self, engine: Engine, ages: Floats, log_survival: Floats, horizon: float, mesh: Resolution
    ):
        model, allowed = engine.model, np.pad(engine.allowed, (0, 1))
        adverse = model.states.index(model.adverse)
        allowed[adverse, -1] = model.timed[adverse]
        self._ended = -1 if model.timed[adverse] else adverse
        # Every atom's share is wanted, however small, so none may be dropped.
        self._mesh = mesh._replace(order=min(mesh.order + 1, _HIGHEST_ORDER), negligible=0.0)
        log_stretch, eta = (np.pad(x[0], (0, 1))[None] for x in (engine.log_stretch, engine.eta))
        stays, order = stay_table([*engine.laws, Instant()]), self._mesh.order
        given = engine.begins, log_stretch, eta, np.pad(engine.beta, (0, 1)), np.zeros(len(allowed))
        self._dynamics = new_dynamics(allowed, stays, *given, order)
        self._edges = cut(0.0, np.empty(0), horizon, (0.0, 0.0), True, self._mesh, np.ones(1))
        self._ages, self._log_survival = ages, log_survival
        # Ages that no stay reaches take the risk of the oldest that one does.
        beyond = (
            log_survival + (self._dynamics.decay * self._dynamics.speed[0])[:-1, None] * ages
            < _LEAST_LOG_SURVIVAL
        )
        self._source = np.arange(len(allowed) - 1)[:, None], np.cumsum(~beyond, axis=1) - 1
        self._shares = self._sweep(1.0 * ~beyond)[0]
        self.values = self._shares[self._source]

    def _sweep(self, mass: Floats) -> tuple[Floats, ChainGradient]:
        """Each atom's contribution to the mass that ends, and the gradient of their sum."""
        (n, atoms), mesh = mass.shape, self._mesh
        start = self._ages[::-1].copy(), _by_atom(mass), _by_atom(-self._log_survival)
        chain = new_chain(*start, len(self._edges) - 1, mesh.order)
        no_risk, ending = RiskTable(1.0, 1.0, np.empty((n + 1, 0))), Ending(UNFINISHED, np.inf, 0.0)
        run = ForwardPass.run(
            chain, self._dynamics, mesh, self._edges, no_evidence(n + 1), no_risk, ending
        )
        mass_bar, cells = np.zeros(chain.mass.shape), slice(atoms, chain.counts[CELLS])
        mass_bar[cells, self._ended] = np.exp(chain.log_weight[cells, self._ended, None])
        by = run.reverse(0 * run.readings, mass_bar)[0]
        return (mass_bar * chain.mass)[atoms - 1 :: -1, :n].sum(axis=2).T, by

    def pull_back(self, values_bar: Floats) -> tuple[ChainGradient, Floats]:
        """The gradient with log S held, and the adjoint of log S at the ages."""
        mass = np.zeros(values_bar.shape)
        np.add.at(mass, self._source, values_bar)
        by, nothing = self._sweep(mass)[1], np.zeros((1, len(mass)))
        moves = by.eta[:, :-1, :-1], by.beta[:, :-1, :-1]
        own = ChainGradient(nothing, by.log_stretch[:, :-1], by.stay[:, :-1], *moves, nothing)
        return own, -mass * self._shares


def _by_atom(by_state: Floats) -> Floats:
    """(N, K) by increasing age, to (K, N + 1) oldest first."""
    return np.ascontiguousarray(np.pad(by_state.T[::-1], ((0, 0), (0, 1))))
