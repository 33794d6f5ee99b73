"""A model's free parameters as one real vector, identified and free of units.

With time unit T, stream centres c and spreads s, the coordinates are

    initial             log odds against the likeliest state
    shape               log shape
    rate                log(mean stay / T), which is orthogonal to the shape
    eta, beta T         differences from the state's likeliest move
    mean                (mean - c) / s
    covariance          Cholesky factor of covariance / (s s'), with a log diagonal
    noise_variance      log(noise_variance / s^2)
    length_scale        log(length_scale / T)
    sampling_rate       log(rate T)
    sampling_observed   log odds
    effects             as what they act on, per spread of the covariate term
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.model.parameters import Parameters
from hasmm_ppl.model.summaries import reading_variance


class Units(NamedTuple):
    """What counts as typical, so that coordinates are of order one."""

    time: float
    centre: Floats
    """(D,)"""
    spread: Floats
    """(D,)"""
    term_spread: Floats
    """(C,)"""

    @classmethod
    def of_model(cls, model: HASMM) -> "Units":
        p = model.parameters
        time = float(np.exp(np.log(p.shape / p.rate).mean()))
        spread = np.sqrt(reading_variance(p).mean(0))
        return cls(time, p.mean.mean(0), spread, np.ones(len(model.terms)))


class Unconstrained:
    """Coordinates for the models that share `model`'s structure and its `fixed` parameters.

    `fixed` holds fields of `Parameters`, for all states ("shape") or for one ("shape[died]").
    Also held are probabilities of exactly 0 or 1, a noise of exactly 0, and what the data cannot
    identify: the noise under `white`, and the chance of measuring a model's only stream.
    """

    def __init__(self, model: HASMM, fixed: Iterable[str] = (), units: Units | None = None):
        self.base = model
        self.units = Units.of_model(model) if units is None else units
        p = model.parameters
        loose = _loose_states(model, fixed)
        self._sharing = loose["initial"] & (p.initial > 0)
        self._first = int(np.argmax(p.initial * self._sharing))
        logit = np.where(model.allowed, p.eta + p.beta * (p.shape / p.rate)[:, None], -np.inf)
        # Rounding lets ties fall the same way in every unit of time.
        self._usual_move = (np.arange(model.n_states), np.argmax(logit.round(9), axis=1))
        self._free = {
            name: mask & loose[name].reshape(-1, *[1] * (mask.ndim - 1))
            for name, mask in self._identified().items()
        }
        where = [(name, index) for name, mask in self._free.items() for index in np.argwhere(mask)]
        self.names = tuple(entry_name(model, name, index) for name, index in where)
        """The parameter that each coordinate moves."""
        self.fields = np.array([name for name, _ in where], str)
        self.states = np.array([index[0] for _, index in where], np.int64)
        self.on_diagonal = np.array([f == "covariance" and i[1] == i[2] for f, i in where], bool)

    def __len__(self) -> int:
        return len(self.names)

    def vector(self, parameters: Parameters) -> Floats:
        p, u = parameters, self.units
        root = np.linalg.cholesky(p.covariance / np.outer(u.spread, u.spread))
        _diagonal(root)[:] = np.log(_diagonal(root))
        with np.errstate(divide="ignore", invalid="ignore"):  # Only in entries that are held.
            free = Parameters(
                initial=np.log(p.initial / p.initial[self._first]),
                shape=np.log(p.shape),
                rate=np.log(p.shape / p.rate / u.time),
                eta=p.eta - self._usual(p.eta),
                beta=(p.beta - self._usual(p.beta)) * u.time,
                mean=(p.mean - u.centre) / u.spread,
                covariance=root,
                noise_variance=np.log(p.noise_variance / u.spread**2),
                length_scale=np.log(p.length_scale / u.time),
                sampling_rate=np.log(p.sampling_rate * u.time),
                sampling_observed=np.log(p.sampling_observed / (1 - p.sampling_observed)),
                initial_effect=(p.initial_effect - p.initial_effect[self._first]) * u.term_spread,
                stay_effect=p.stay_effect * u.term_spread,
                transition_effect=(p.transition_effect - self._usual(p.transition_effect))
                * u.term_spread,
                mean_effect=p.mean_effect * u.term_spread / u.spread[:, None],
            )
        return self._gather(free)

    def parameters(self, vector: Floats) -> Parameters:
        z, base, u = self._scatter(vector), self.base.parameters, self.units
        odds = np.exp(z.initial - z.initial.max()) * self._sharing
        shape = np.where(self._free["shape"], np.exp(z.shape), base.shape)
        root = self._root(z)
        moved = Parameters(
            initial=odds / (odds.sum() or 1) * base.initial[self._sharing].sum(),
            shape=shape,
            rate=shape * np.exp(-z.rate) / u.time,
            eta=z.eta + self._usual(base.eta),
            beta=z.beta / u.time + self._usual(base.beta),
            mean=u.centre + u.spread * z.mean,
            covariance=root @ root.transpose(0, 2, 1),
            noise_variance=np.exp(z.noise_variance) * u.spread**2,
            length_scale=np.exp(z.length_scale) * u.time,
            sampling_rate=np.exp(z.sampling_rate) / u.time,
            sampling_observed=1 / (1 + np.exp(-z.sampling_observed)),
            initial_effect=z.initial_effect / u.term_spread + base.initial_effect[self._first],
            stay_effect=z.stay_effect / u.term_spread,
            transition_effect=z.transition_effect / u.term_spread
            + self._usual(base.transition_effect),
            mean_effect=z.mean_effect / u.term_spread * u.spread[:, None],
        )
        changes = self._free | {
            "initial": self._sharing & self._free["initial"].any(),
            "covariance": self._free["covariance"][:, :1, :1],
        }
        p = Parameters(*map(np.where, changes.values(), moved, base))
        shared = ~np.array(self.base.independent)
        p.length_scale[shared] = p.length_scale[shared, :1]
        return p

    def model(self, vector: Floats) -> HASMM:
        return self.base.replace(parameters=self.parameters(vector))

    def positions(self) -> dict[str, Ints]:
        """For each entry of each parameter, the index of its coordinate, or -1 if it has none."""
        numbered = self._scatter(np.arange(1.0, len(self) + 1))
        return {name: array.astype(np.int64) - 1 for name, array in numbered._asdict().items()}

    def pull_back(self, vector: Floats, gradient: Parameters) -> Floats:
        """Turn a gradient with respect to `parameters(vector)` into one in `vector`."""
        p, g, u = self.parameters(vector), gradient, self.units
        share = p.initial * self._sharing
        root = self._root(self._scatter(vector))
        by_root = (g.covariance + g.covariance.transpose(0, 2, 1)) @ root
        by_factor = by_root * u.spread[:, None]
        _diagonal(by_factor)[:] = _diagonal(by_root * root)
        by_initial = np.where(self._sharing, g.initial, 0)
        return self._gather(
            Parameters(
                initial=share * (by_initial - by_initial @ share / (share.sum() or 1)),
                shape=g.shape * p.shape + g.rate * p.rate * self._free["rate"],
                rate=-g.rate * p.rate,
                eta=g.eta,
                beta=g.beta / u.time,
                mean=g.mean * u.spread,
                covariance=by_factor,
                noise_variance=g.noise_variance * p.noise_variance,
                length_scale=g.length_scale * p.length_scale,
                sampling_rate=g.sampling_rate * p.sampling_rate,
                sampling_observed=g.sampling_observed
                * (p.sampling_observed * (1 - p.sampling_observed)),
                initial_effect=g.initial_effect / u.term_spread,
                stay_effect=g.stay_effect / u.term_spread,
                transition_effect=g.transition_effect / u.term_spread,
                mean_effect=g.mean_effect / u.term_spread * u.spread[:, None],
            )
        )

    def _identified(self) -> dict[str, Bools]:
        """Per field, the entries that have a coordinate unless they are fixed."""
        model, p = self.base, self.base.parameters
        n_streams = len(model.streams)
        other_state = np.arange(model.n_states) != self._first
        other_move = model.allowed.copy()
        other_move[self._usual_move] = False
        independent = np.array(model.independent)[:, None]
        coloured = (np.array(model.kernels) != "white")[:, None]
        uncertain = (p.sampling_observed > 0) & (p.sampling_observed < 1)
        masks = {
            "initial": self._sharing & other_state,
            "eta": other_move,
            "beta": other_move,
            "covariance": np.where(independent[..., None], np.eye(n_streams), np.tri(n_streams)),
            "noise_variance": coloured & (p.noise_variance > 0),
            "length_scale": coloured & (independent | (np.arange(n_streams) == 0)),
            "sampling_rate": model.informative,
            "sampling_observed": uncertain & model.informative & (n_streams > 1),
            "initial_effect": ((p.initial > 0) & other_state)[:, None],
            "transition_effect": other_move[..., None],
        }
        return {
            name: np.broadcast_to(np.asarray(masks.get(name, True), bool), array.shape)
            for name, array in zip(Parameters._fields, p, strict=True)
        }

    def _usual(self, by_move: Floats) -> Floats:
        return by_move[self._usual_move][:, None]

    def _root(self, z: Parameters) -> Floats:
        root = z.covariance.copy()
        _diagonal(root)[:] = np.exp(_diagonal(root))
        return root * self.units.spread[:, None]

    def _gather(self, z: Parameters) -> Floats:
        return np.concatenate([getattr(z, name)[mask] for name, mask in self._free.items()])

    def _scatter(self, vector: Floats) -> Parameters:
        z = Parameters(*(np.zeros(mask.shape) for mask in self._free.values()))
        used = 0
        for array, mask in zip(z, self._free.values(), strict=True):
            count = int(mask.sum())
            array[mask] = vector[used : used + count]
            used += count
        return z


def entry_name(model: HASMM, field: str, index: Iterable[int]) -> str:
    """The name of one entry of a parameter, such as "mean[stable, heart_rate]"."""
    state, *rest = index
    second = model.states if field in ("eta", "beta", "transition_effect") else model.streams
    axes = [second] * len(rest)
    if field.endswith("_effect"):
        axes[-1] = model.terms
    labels = [axis[k] for axis, k in zip(axes, rest, strict=True)]
    if field == "length_scale" and not model.independent[state]:
        labels = []
    return f"{field}[{', '.join([model.states[state], *labels])}]"


def _loose_states(model: HASMM, fixed: Iterable[str]) -> dict[str, Bools]:
    """Per field, the states in which it is not fixed."""
    loose = {name: np.ones(model.n_states, bool) for name in Parameters._fields}
    for item in [fixed] if isinstance(fixed, str) else fixed:
        field, bracket, state = str(item).removesuffix("]").partition("[")
        if field not in loose:
            raise InputError(f"cannot fix {item!r}: the parameters are {list(loose)}")
        if bracket and state not in model.states:
            raise InputError(f"cannot fix {item!r}: the states are {list(model.states)}")
        loose[field][model.states.index(state) if bracket else slice(None)] = False
    return loose


def _diagonal(matrices: Floats) -> Floats:
    """A writable view of each matrix's diagonal."""
    return np.einsum("ndd->nd", matrices)
