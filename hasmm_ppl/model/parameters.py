"""The numbers of a model, as arrays over N states, D streams and C covariate terms."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Parameter, registered
from hasmm_ppl.seams.registry import DECLARED, declare
from hasmm_ppl.stays import Gamma

_MOVE = ("next_state",)
CHAIN = (
    Parameter("initial", "simplex", bounds=(-20, 20)),
    Parameter("eta", dims=_MOVE, bounds=(-30, 30), prior=(0, 1.5)),
    Parameter(
        "beta", unit="rate", dims=_MOVE, bounds=lambda x: (-x.most_stays / 2, x.most_stays / 2)
    ),
)
SAMPLING = (
    Parameter(
        "sampling_rate", "positive", unit="rate", bounds=lambda x: (-10, math.log(100 / x.gap))
    ),
    Parameter("sampling_observed", "probability", dims=("stream",), bounds=(-12, 12)),
)
EFFECTS = (
    Parameter("initial_effect", dims=("term",), prior=(0, 0.5), bounds=(-10, 10)),
    Parameter(
        "stay_effect",
        dims=("term",),
        prior=(0, 0.5),
        bounds=lambda limits: (-4 / limits.extreme_term, 4 / limits.extreme_term),
    ),
    Parameter("transition_effect", dims=(*_MOVE, "term"), prior=(0, 0.5), bounds=(-10, 10)),
    Parameter("mean_effect", unit="spread", dims=("stream", "term"), prior=(0, 0.5)),
)
# The speed limit affords it twice the room of an effect on a stay, as strong markers need.
HAZARD = Parameter(
    "hazard_effect",
    dims=(*_MOVE, "term"),
    prior=(0, 0.5),
    bounds=lambda limits: (-8 / limits.extreme_term, 8 / limits.extreme_term),
)
EFFECT_KINDS = dict(
    zip(("initial", "stay", "transitions", "mean", "hazard"), (*EFFECTS, HAZARD), strict=True)
)
"""By their keys in a model file. The first four are the default."""
declare(*CHAIN, *SAMPLING, *EFFECTS, HAZARD)
_PAPER = (CHAIN[0], *Gamma.parameters, *CHAIN[1:], *GaussianProcess.parameters, *SAMPLING, *EFFECTS)


class Parameters(tuple[Floats, ...]):
    """Every continuous parameter, as a named tuple. A gradient has the same fields and shapes.

    The fields below are always there. Other stay laws and families add their own after them.
    Entries that the model's structure leaves unused are ignored, and have gradient zero.

    Parameters
    ----------
    *arrays, **named : numpy.ndarray
        The fields, in order or by name.
    """

    _fields: tuple[str, ...] = tuple(own.name for own in _PAPER)

    initial: Floats
    """(N,) chance of starting in each state."""
    shape: Floats
    """(N,) Gamma shape of a stay."""
    rate: Floats
    """(N,) Gamma rate of a stay."""
    eta: Floats
    """(N, N) logit of moving from i to j after a stay of length 0."""
    beta: Floats
    """(N, N) growth of that logit per unit of time in i."""
    mean: Floats
    """(N, D) mean of each stream."""
    covariance: Floats
    """(N, D, D) covariance of the streams' processes. Its gradient is symmetric."""
    noise_variance: Floats
    """(N, D) variance of the measurement noise."""
    length_scale: Floats
    """(N, D) length scales. Unless a state's streams are independent, column 0 serves all."""
    sampling_rate: Floats
    """(N,) Poisson rate of observation times."""
    sampling_observed: Floats
    """(N, D) chance that a stream is measured at one of them."""
    initial_effect: Floats
    """(N, C) effect of a covariate term on the logit of `initial`."""
    stay_effect: Floats
    """(N, C) effect on the log of the mean stay."""
    transition_effect: Floats
    """(N, N, C) effect on `eta`."""
    mean_effect: Floats
    """(N, D, C) effect on `mean`."""

    def __new__(cls, *arrays: Any, **named: Any) -> "Parameters":
        given = dict(zip(cls._fields, arrays, strict=False), **named)
        if len(given) != len(arrays) + len(named) or not given.keys() >= set(cls._fields):
            raise TypeError(f"Parameters takes each of {cls._fields} once, and others by name")
        fields = {name: given[name] for name in cls._fields} | given
        self = super().__new__(cls, fields.values())
        vars(self).update(fields, _fields=tuple(fields))
        return self

    @classmethod
    def zeros(cls, n_states: int, n_streams: int, n_terms: int = 0) -> "Parameters":
        """All zeros, as a gradient starts.

        Parameters
        ----------
        n_states, n_streams, n_terms : int
            N, D and C.
        """
        return cls(*(np.zeros(shape_of(own, n_states, n_streams, n_terms)) for own in _PAPER))

    @classmethod
    def neutral(cls, n_states: int, n_streams: int, n_terms: int = 0, **given: Any) -> "Parameters":
        """Unit stays, variances and rates and no effects, except for the fields given.

        Parameters
        ----------
        n_states, n_streams, n_terms : int
            N, D and C.
        **given : array_like
            By field. Each is broadcast to its shape.
        """
        neutral = {}
        for name in (*cls._fields, *given):
            if name not in DECLARED:
                raise AttributeError(f"there is no parameter {name!r}; they are {list(DECLARED)}")
            neutral[name] = DECLARED[name].neutral(
                shape_of(DECLARED[name], n_states, n_streams, n_terms)
            )
        for name, value in ({"initial": 1 / n_states} | given).items():
            neutral[name][:] = value
        return cls(**neutral)

    def at(self, terms: Floats, allowed: Bools | None = None) -> "Parameters":
        """The parameters of an episode with these covariate terms; no effects left.

        Parameters
        ----------
        terms : ndarray
            (C,)
        allowed : ndarray of bool, optional
            (N, N) the model's moves, which effects on hazards need.
        """
        if terms.size == 0:
            return self
        initial, log_stretch, eta = chain_at(self, terms, allowed)
        return self._replace(
            **{p.name: p.stretched(getattr(self, p.name), log_stretch) for p in of_stays(self)},
            **{
                own.name: getattr(self, own.name)[..., :0]
                for own in EFFECT_KINDS.values()
                if own.name in self._fields
            },
            initial=initial,
            eta=eta,
            mean=self.mean + self.mean_effect @ terms,
        )

    def pull_back(self, terms: Floats, gradient: "Parameters") -> "Parameters":
        """Turn a gradient with respect to ``self.at(terms)`` into one with respect to `self`.

        Parameters
        ----------
        terms : ndarray
            (C,)
        gradient : Parameters

        Raises
        ------
        InputError
            If there are effects on hazards.
        """
        if terms.size == 0:
            return gradient
        local, log_stretch = self.at(terms), self.stay_effect @ terms
        result = gradient._replace(
            **{own.name: np.zeros_like(getattr(self, own.name)) for own in (*CHAIN[:2], *EFFECTS)}
        )._replace(mean_effect=np.multiply.outer(gradient.mean, terms))
        for own in of_stays(self):
            gain = own.stretched(1.0, log_stretch) - own.stretched(0.0, log_stretch)
            result = result._replace(**{own.name: getattr(gradient, own.name) * gain})
        by_stretch = np.sum(
            [
                getattr(gradient, k.name) * k.stretch_slope(getattr(local, k.name))
                for k in of_stays(self)
            ],
            axis=0,
        )
        by = ChainParameters(gradient.initial * local.initial, by_stretch, gradient.eta)
        add_chain_gradient(
            self, terms[None], None, ChainParameters(*(each[None] for each in by)), result
        )
        return result

    def plus(self, other: "Parameters", weight: float = 1.0) -> "Parameters":
        """``self + weight * other``, field by field.

        Parameters
        ----------
        other : Parameters
        weight : float
        """
        return self.map(lambda mine, theirs: mine + weight * theirs, other)

    def map(self, function: Callable[..., Any], *others: "Parameters") -> "Parameters":
        """The function of each field, and of the same field of the `others`.

        Parameters
        ----------
        function : callable
        *others : Parameters
        """
        fields = zip(self._fields, self, *others, strict=True)
        return Parameters(**{name: function(*arrays) for name, *arrays in fields})

    @classmethod
    def _make(cls, arrays: Iterable[Any]) -> "Parameters":
        return cls(*arrays)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> "Parameters":
        if unknown := set(changes) - set(self._fields):
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return Parameters(**self._asdict() | changes)

    __replace__ = _replace

    def __getnewargs_ex__(self) -> tuple[tuple[()], Mapping[str, Any]]:
        return (), self._asdict()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: use _replace")

    def __repr__(self) -> str:
        return f"Parameters({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"


Parameters.__match_args__ = Parameters._fields  # type: ignore[attr-defined, misc]


def shape_of(
    own: Parameter, n_states: int, n_streams: int, n_terms: int, n_levels: int = 1
) -> tuple[int, ...]:
    sizes = {
        "next_state": n_states,
        "stream": n_streams,
        "other_stream": n_streams,
        "term": n_terms,
        "level": n_levels,
    }
    return n_states, *(sizes[dim] for dim in own.dims)


def of_stays(p: Parameters) -> list[Parameter]:
    """The declarations of the fields that belong to stay laws."""
    names = {own.name for law in registered("stay law").values() for own in law.parameters}
    return [DECLARED[name] for name in p._fields if name in names]


class ChainParameters(NamedTuple):
    """What covariates make of the hidden chain, with the leading axes of the terms."""

    initial: Floats
    """(..., N)"""
    log_stretch: Floats
    """(..., N) stays are longer by the exponential of this."""
    eta: Floats
    """(..., N, N)"""


def chain_at(p: Parameters, terms: Floats, allowed: Bools | None) -> ChainParameters:
    initial, log_stretch = np.tile(p.initial, (*terms.shape[:-1], 1)), terms @ p.stay_effect.T
    if terms.shape[-1]:
        with np.errstate(divide="ignore"):
            initial = softmax(np.log(initial) + terms @ p.initial_effect.T)
    eta = p.eta + np.einsum("ijc,...c->...ij", p.transition_effect, terms)
    if HAZARD.name in p._fields and terms.shape[-1]:
        on_hazard, usual, tilted = _hazards(p, terms, allowed)
        log_stretch = log_stretch - np.log(tilted.sum(axis=-1) + (usual.sum(axis=-1) == 0))
        eta = eta + on_hazard
    return ChainParameters(initial, log_stretch, np.ascontiguousarray(eta))


def _hazards(p: Parameters, terms: Floats, allowed: Bools | None) -> tuple[Floats, Floats, Floats]:
    """hazard_ij . x; p_ij = softmax(eta_i); and their product, whose sum speeds up i's clock."""
    if allowed is None:
        raise InputError("effects on hazards depend on the allowed moves; use HASMM.given")
    on_hazard = np.einsum("ijc,...c->...ij", getattr(p, HAZARD.name), terms)
    usual = softmax(np.where(allowed, p.eta, -np.inf))
    return on_hazard, usual, usual * np.exp(on_hazard)


def add_chain_gradient(
    p: Parameters, terms: Floats, allowed: Bools | None, by: ChainParameters, gradient: Parameters
) -> None:
    """Reverse `chain_at` for (K, C) terms. `by.initial` is the slope in the logarithm."""
    by_log_initial = by.initial
    if terms.shape[-1]:
        whole = by_log_initial.sum(axis=1, keepdims=True)
        by_log_initial = by_log_initial - whole * chain_at(p, terms, allowed).initial
    gradient.initial[:] += by_log_initial.sum(axis=0) / np.where(p.initial > 0, p.initial, 1.0)
    gradient.initial_effect[:] += by_log_initial.T @ terms
    gradient.stay_effect[:] += by.log_stretch.T @ terms
    gradient.eta[:] += by.eta.sum(axis=0)
    gradient.transition_effect[:] += np.einsum("kij,kc->ijc", by.eta, terms)
    if HAZARD.name in p._fields and terms.shape[-1]:
        _, usual, tilted = _hazards(p, terms, allowed)
        share, by_speed = (
            tilted / np.maximum(tilted.sum(axis=-1, keepdims=True), 1e-300),
            -by.log_stretch[..., None],
        )
        gradient.eta[:] += (by_speed * (share - usual)).sum(axis=0)
        getattr(gradient, HAZARD.name)[:] += np.einsum(
            "kij,kc->ijc", by.eta + by_speed * share, terms
        )
