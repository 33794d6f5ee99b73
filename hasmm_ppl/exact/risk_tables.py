"""Tables of risk by the age of a sojourn, which depend on no data: equations (19) and (20)."""

import math
from typing import cast

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.engine import Engine, ForwardPass, no_gradient
from hasmm_ppl.exact.forward.chain import CELLS, UNFINISHED, Ending, new_chain, no_evidence
from hasmm_ppl.exact.forward.dynamics import STENCIL, RiskTable, new_dynamics
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.mesh import NODES, WEIGHTS, Resolution, cut
from hasmm_ppl.exact.resolution import LEVELS, MAX_CELLS, check_span
from hasmm_ppl.exact.tables import oldest_age, sojourn_table, timed_laws
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.stays import Competing, Instant
from hasmm_ppl.stays.hazards import by_row

# In time scales.
_YOUNGEST, _OLDEST = 1e-13, 10.0 * MAX_CELLS
# By Markov's inequality, an episode outlasts this many mean remaining times with probability e^-30.
_AS_GOOD_AS_FOREVER = 30 * math.e
_PANEL, _SMOOTHING = 24, 8  # The nodes in a panel, and the power on those of the first.
_PANEL_E_FOLDS = 36.0
_HIGHEST_ORDER = 9
# A sojourn this far beyond its distribution's exponential tail ends too fast for any cell.
_LEAST_LOG_SURVIVAL = -1000.0


def _sharpness(engine: Engine, longest: Floats) -> float:
    """How fast risk changes in log age: as a peaked sojourn ends, or one exit overtakes another."""
    peaked = max(law.mean() / law.time_scale() for law in timed_laws(engine.laws)) / 2
    lead, gain = (x[:, :, None] - x[:, None] for x in (engine.eta[0], engine.beta))
    overtakes = engine.allowed[:, :, None] & engine.allowed[:, None] & (gain < 0)
    overtakes &= lead < -gain * longest[:, None, None]
    return float(np.clip(max(peaked, lead[overtakes].max(initial=0.0) / 3), 1, 16))


def _knots(engine: Engine, level: int) -> tuple[float, Floats, Ints, Floats]:
    """The table's step, the ages at which risk is computed, and each knot's stencil on those.

    Risk changes fast only at the ages that sojourns commonly reach. Elsewhere it is interpolated.
    """
    laws, plain = timed_laws(engine.laws), LEVELS[level].age_step
    longest = np.exp(engine.log_stretch[0]) * [law.quantile(np.array(1 - 1e-6)) for law in laws]
    step = plain / _sharpness(engine, longest)
    x = np.arange(0, math.log(_OLDEST / _YOUNGEST), step)
    young = math.log(0.1 / _YOUNGEST) - x
    old = x - math.log(longest.max() / _YOUNGEST / engine.scale)
    spacing = np.maximum(np.clip(young, 0, 4), np.clip(old, 0, 1)) * plain
    count = np.floor(np.cumsum(step / np.maximum(spacing, step)) + 1e-9)
    kept = np.union1d(np.flatnonzero(np.diff(count, prepend=-1)), len(x) - 1)
    first = np.clip(np.searchsorted(kept, np.arange(len(x))) - STENCIL // 2, 0, len(kept) - STENCIL)
    columns, others = first[:, None] + np.arange(STENCIL), ~np.eye(STENCIL, dtype=bool)
    nodes = 1.0 * kept[columns] - np.arange(len(x))[:, None]
    weights = np.prod(
        nodes[:, None] / (nodes[:, None] - nodes[..., None] + ~others), -1, where=others
    )
    return step, _YOUNGEST * engine.scale * np.expm1(x[kept]), columns, weights


class RiskByAge:
    """The risk table at one level of resolution, with its gradient in the hidden process."""

    def __init__(self, engine: Engine, level: int, horizon: float):
        step, ages, self._columns, self._weights = _knots(engine, level)
        oldest = np.array([[oldest_age(law)] for law in timed_laws(engine.laws)])
        self._engine, self._laws = engine, timed_laws(engine.laws)
        self._clock = np.minimum(ages[1:] * np.exp(-engine.log_stretch.T), oldest)
        log_survival = np.zeros((len(oldest), len(ages)))
        log_survival[:, 1:] = [
            law.log_survival(x) for law, x in zip(self._laws, self._clock, strict=True)
        ]

        eventual = EventualRisk(engine, ages, log_survival)
        self._risk: EventualRisk | HorizonRisk = eventual
        if horizon < _AS_GOOD_AS_FOREVER * eventual.time_left:
            check_span(engine.model, horizon, engine.scale, "the horizon")
            self._risk = HorizonRisk(engine, ages, log_survival, horizon, engine.resolution(level))
        values = (self._risk.values[:, self._columns] * self._weights).sum(axis=2)
        self.table = RiskTable(_YOUNGEST * engine.scale, step, np.ascontiguousarray(values))

    def pull_back(self, values_bar: Floats) -> ChainGradient:
        """The gradient of sum(values_bar * table.values)."""
        computed_bar = np.zeros(self._risk.values.shape)
        np.add.at(computed_bar.T, self._columns, self._weights[..., None] * values_bar.T[:, None])
        by, log_survival_bar = self._risk.pull_back(computed_bar)
        for i, law in enumerate(self._engine.laws):
            age, by_log_survival = self._clock[i], log_survival_bar[i, 1:]
            if isinstance(law, Competing):
                by_log_hazards = np.zeros((len(law.laws), len(age)))
                _add_hazards(self._engine, i, age, by_log_hazards, by_log_survival, by)
            elif not law.instant:
                by_law = law.survival_score(age) @ by_log_survival
                by.sojourn[0, i, : len(by_law)] += by_law
                by.log_stretch[0, i] += by_law @ law.stretch_slopes()
        return by


def _add_hazards(
    engine: Engine,
    i: int,
    age: Floats,
    by_log_hazards: Floats,
    by_log_survival: Floats,
    by: ChainGradient,
) -> None:
    """Sum `Competing.pull_back` over these ages, for a state with hazards."""
    law, first = cast(Competing, engine.laws[i]), by_row(engine.laws)[1][i]
    by_ratios, by_laws = law.pull_back(age, by_log_hazards, by_log_survival)
    by.eta[0, i, engine.allowed[i]] += by_ratios.sum(axis=-1)
    by.sojourn[0, first : first + len(by_laws), : by_laws.shape[1]] += by_laws.sum(axis=-1)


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
            _, _, weight, probability = self._panels(i)
            mean_probability = np.einsum("kx,kxj->kj", weight, probability)
            exits[:-1, i] = (1 - self._survives[i, :, None]) * mean_probability
        for k in range(len(ages) - 1, -1, -1):
            exits[k] += self._survives[:, k, None] * exits[k + 1]
        self._exits, self._system = exits[:-1], np.eye(n) - exits[0]
        adverse = np.array(engine.model.states) == engine.model.adverse
        self._on_entry = np.linalg.solve(self._system, adverse)
        self.values = (self._exits @ self._on_entry + adverse).T
        stretch = np.exp(engine.log_stretch[0])
        mean_sojourn = stretch * [law.mean() for law in engine.laws]
        # The mean remaining sojourn has a known bound only if rho of equation (16) is 0.
        left = [
            max(law.power, 1) / law.decay if law.decay else math.inf
            for law in timed_laws(engine.laws)
        ]
        longest = math.inf if engine.sojourns.curved.any() else (stretch * left).max()
        self.time_left = longest + np.linalg.solve(self._system, mean_sojourn).max()
        """A bound on the mean time to the end, from any state at any age."""

    def _panels(self, i: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Each panel's nodes as ages, the same on the clock, their shares of its mass, and g_ij."""
        engine, ages, law = self._engine, self._ages, self._engine.laws[i]
        speed, oldest = math.exp(-engine.log_stretch[0, i]), oldest_age(law)
        clock = np.minimum(speed * np.maximum(ages, ages[1]), oldest)
        log_hazard = np.maximum(law.log_hazard(clock), -700)
        gaps = np.diff(ages, append=np.inf)
        width = np.minimum(gaps, _PANEL_E_FOLDS / speed / np.exp(log_hazard))
        nodes, log_weights = NODES[_PANEL, :_PANEL], np.log(WEIGHTS[_PANEL, :_PANEL])
        # The first panel's nodes are raised to a power, which smooths the poles of all transitions.
        power = np.where(ages > 0, 1, _SMOOTHING)[:, None]
        x = ages[:, None] + width[:, None] * nodes**power
        clock = np.minimum(speed * x, oldest)
        weight = softmax(law.log_density(clock) + log_weights + (power - 1) * np.log(nodes))
        p = engine.model.parameters.replace(eta=engine.eta[0])
        if isinstance(law, Competing):
            probability = law.shares(clock) @ np.eye(len(self._allowed))[self._allowed[i]]
        else:
            probability = transition_function(p, self._allowed, i, x)
        return x, clock, weight, probability

    def pull_back(self, values_bar: Floats) -> tuple[ChainGradient, Floats]:
        """The gradient with log S fixed, and the adjoint of log S at the ages."""
        by = no_gradient(self._engine.model, 1)
        carried = values_bar.copy()
        on_entry_bar = np.einsum("ik,kij->j", values_bar, self._exits)
        carried[:, 0] += np.linalg.solve(self._system.T, on_entry_bar)
        for k in range(1, len(self._ages)):
            carried[:, k] += self._survives[:, k - 1] * carried[:, k - 1]
        log_survival_bar = np.zeros_like(carried)
        for i in self._transient:
            x, clock, weight, probability = self._panels(i)
            risk = probability @ self._on_entry
            panel_risk = (weight * risk).sum(axis=1)
            step = (carried[i] * self._survives[i])[:-1] * (self.values[i, 1:] - panel_risk[:-1])
            log_survival_bar[i] = -np.diff(step, prepend=0, append=0)
            weight *= (carried[i] * (1 - self._survives[i]))[:, None]
            by_log_density = weight * (risk - panel_risk[:, None])
            by_logit = weight[..., None] * probability * (self._on_entry - risk[..., None])
            if isinstance(law := self._engine.laws[i], Competing):
                by_log_hazards = by_logit + by_log_density[..., None] * probability
                by_ages = by_log_hazards.reshape(x.size, -1).T[self._allowed[i]]
                _add_hazards(self._engine, i, clock.ravel(), by_ages, by_log_density.ravel(), by)
                continue
            by_law = (by_log_density * law.density_score(clock)).sum(axis=(1, 2))
            by.sojourn[0, i, : len(by_law)] = by_law
            by.log_stretch[0, i] = by_law @ law.stretch_slopes()
            by.eta[0, i] += by_logit.sum(axis=(0, 1))
            by.beta[0, i] += np.einsum("kxj,kx->j", by_logit, x)
        return by, log_survival_bar


class HorizonRisk:
    """Equation (20): r_i(s) within a horizon, computed by the forward and reverse passes.

    The adverse state is given one transition, into an extra state "ended", unless it is instant and
    so plays that part itself. A chain without data starts from an atom at every age and runs for
    the horizon. The mass that enters "ended" is linear in the atoms' masses, so one reverse pass
    gives each atom's share.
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
        sojourns, order = sojourn_table([*engine.laws, Instant()]), self._mesh.order
        beta, no_excess = np.pad(engine.beta, (0, 1)), np.zeros(len(allowed))
        periods = engine.begins, log_stretch, eta
        self._dynamics = new_dynamics(allowed, sojourns, *periods, beta, no_excess, order)
        self._edges = cut(0.0, np.empty(0), horizon, (0.0, 0.0), True, self._mesh, np.ones(1))
        self._ages, self._log_survival = ages, log_survival
        # Ages that no sojourn reaches take the risk of the oldest that one does.
        decay = (self._dynamics.decay[: len(allowed)] * self._dynamics.speed[0])[:-1, None]
        beyond = log_survival + decay * ages < _LEAST_LOG_SURVIVAL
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
        by = run.reverse(0 * run.readouts, mass_bar)[0]
        return (mass_bar * chain.mass)[atoms - 1 :: -1, :n].sum(axis=2).T, by

    def pull_back(self, values_bar: Floats) -> tuple[ChainGradient, Floats]:
        """The gradient with log S fixed, and the adjoint of log S at the ages."""
        mass = np.zeros(values_bar.shape)
        np.add.at(mass, self._source, values_bar)
        by, nothing = self._sweep(mass)[1], np.zeros((1, len(mass)))
        transitions = by.eta[:, :-1, :-1], by.beta[:, :-1, :-1]
        sojourns = by.log_stretch[:, :-1], np.delete(by.sojourn, len(mass), 1)
        by_chain = ChainGradient(nothing, *sojourns, *transitions, nothing)
        return by_chain, -mass * self._shares


def _by_atom(by_state: Floats) -> Floats:
    """(N, K) by increasing age, to (K, N + 1) oldest first."""
    return np.ascontiguousarray(np.pad(by_state.T[::-1], ((0, 0), (0, 1))))
