"""The parameters of a model, as arrays over N states, D streams and C covariate terms."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import effects
from hasmm_ppl.model.effects import CONSTANT, ChainParameters, Effects
from hasmm_ppl.seams import Family, Parameter, Values, registered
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
# Its bounds are twice those of an effect on a sojourn, because markers can have strong effects.
HAZARD = Parameter(
    "hazard_effect",
    dims=(*_MOVE, "term"),
    prior=(0, 0.5),
    bounds=lambda limits: (-8 / limits.extreme_term, 8 / limits.extreme_term),
)
EFFECT_KINDS = dict(
    zip(("initial", "stay", "transitions", "mean", "hazard"), (*EFFECTS, HAZARD), strict=True)
)
"""The kinds of covariate effect, by their keys in a model file."""
DEFAULT_EFFECTS = ("initial", "stay", "transitions", "mean")
declare(*CHAIN, *SAMPLING, *EFFECTS, HAZARD)
CORE = tuple(
    declared.name
    for declared in (
        CHAIN[0],
        *Gamma.parameters,
        *CHAIN[1:],
        *GaussianProcess.parameters,
        *SAMPLING,
        *EFFECTS,
    )
)
"""The parameters that every model has."""


class Parameters(Mapping[str, Floats]):
    """Every continuous parameter, as a mapping from names to arrays. They are attributes too.

    The parameters below are always present. Other sojourn distributions and emission families add
    theirs. The distributions of `HASMM.hazards` add (N, N) arrays, with names such as
    `transition_rate`. A gradient has the same names and shapes. Entries that the model's structure
    does not use are ignored, and their gradient is zero.

    Parameters
    ----------
    **arrays : numpy.ndarray
        The arrays, by name.
    """

    initial: Floats
    """(N,) probability of starting in each state."""
    shape: Floats
    """(N,) Gamma shape of a sojourn."""
    rate: Floats
    """(N,) Gamma rate of a sojourn."""
    eta: Floats
    """(N, N) logit of the transition from i to j after a sojourn of length 0. If i has
    `hazards`, it is the log hazard ratio, which is 0 until `HASMM.given` sets the covariates."""
    beta: Floats
    """(N, N) change in that logit per unit of time spent in i."""
    mean: Floats
    """(N, D) mean of each stream."""
    covariance: Floats
    """(N, D, D) covariance of the streams' processes. Its gradient is symmetric."""
    noise_variance: Floats
    """(N, D) variance of the measurement noise."""
    length_scale: Floats
    """(N, D) length scales. Correlated streams all use the value in column 0."""
    sampling_rate: Floats
    """(N,) Poisson rate of observation times."""
    sampling_observed: Floats
    """(N, D) probability that a stream is measured at an observation time."""
    initial_effect: Floats
    """(N, C) effect of a covariate term on the logit of `initial`."""
    stay_effect: Floats
    """(N, C) effect on the log of the mean sojourn."""
    transition_effect: Floats
    """(N, N, C) effect on `eta`."""
    mean_effect: Floats
    """(N, D, C) effect on `mean`."""

    def __init__(self, **arrays: Any) -> None:
        vars(self).update(arrays)

    def __getitem__(self, name: str) -> Floats:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __contains__(self, name: object) -> bool:
        return name in vars(self)

    def __len__(self) -> int:
        return len(vars(self))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: use replace")

    def __repr__(self) -> str:
        return f"Parameters({', '.join(f'{k}={v!r}' for k, v in self.items())})"

    @classmethod
    def neutral(
        cls, n_states: int, n_streams: int, n_terms: int = 0, **arrays: Any
    ) -> "Parameters":
        """Unit sojourns, variances and rates and no effects, except where `arrays` says otherwise.

        Parameters
        ----------
        n_states, n_streams, n_terms : int
            N, D and C.
        **arrays : array_like
            Values by parameter. Each is broadcast to its parameter's shape.
        """
        neutral = {}
        for name in (*CORE, *arrays):
            if name not in DECLARED:
                raise AttributeError(f"there is no parameter {name!r}; they are {list(DECLARED)}")
            neutral[name] = DECLARED[name].neutral(
                shape_of(DECLARED[name], n_states, n_streams, n_terms)
            )
        for name, value in ({"initial": 1 / n_states} | arrays).items():
            try:
                neutral[name][:] = value
            except ValueError:
                raise InputError(f"{name} must be numbers of shape {neutral[name].shape}") from None
        return cls(**neutral)

    def replace(self, **arrays: Any) -> "Parameters":
        """A copy with some of the arrays replaced or added."""
        return Parameters(**vars(self) | arrays)

    def map(self, function: Callable[..., Any], *others: "Parameters") -> "Parameters":
        """Apply a function to each array, together with those of the same name in `others`."""
        return Parameters(
            **{k: function(array, *(p[k] for p in others)) for k, array in vars(self).items()}
        )

    def zeros(self) -> "Parameters":
        """Zeros in the same names and shapes, to which a gradient can be added."""
        return Parameters(**{name: np.zeros(array.shape) for name, array in vars(self).items()})

    def of_group(self, group: int) -> "Parameters":
        """One group's parameters, where some arrays have a leading axis of groups.

        :meta private:
        """
        stacked = (
            name for name, array in self.items() if array.ndim > 1 + len(DECLARED[name].dims)
        )
        return self.replace(**{name: self[name][group] for name in stacked})

    def plus(self, other: "Parameters", weight: float = 1.0) -> "Parameters":
        """``self + weight * other``, array by array."""
        return self.map(lambda mine, theirs: mine + weight * theirs, other)

    def flatten(self) -> Floats:
        """All entries as one vector, in the order of the names."""
        return np.concatenate([array.ravel() for array in vars(self).values()])

    def unflatten(self, vector: Floats) -> "Parameters":
        """The inverse of `flatten`, in these names and shapes. Leading axes are kept."""
        arrays, start, leading = {}, 0, vector.shape[:-1]
        for name, array in vars(self).items():
            part, start = vector[..., start : start + array.size], start + array.size
            arrays[name] = part.reshape(leading + array.shape)
        return Parameters(**arrays)

    def at(self, terms: Floats, allowed: Bools | None = None) -> "Parameters":
        """The parameters of an episode with these covariate terms. The effects are absorbed.

        Parameters
        ----------
        terms : ndarray
            (C,) the values of the terms.
        allowed : ndarray of bool, optional
            (N, N) the model's allowed transitions. They are needed if there are effects on hazards.
        """
        if terms.size == 0:
            return self
        if allowed is None and HAZARD.name in self:
            raise InputError(
                "effects on hazards depend on the allowed transitions; use HASMM.given"
            )
        # A state with hazards takes its factors from eta, and ignores the stretch.
        exits = np.ones(self.eta.shape, np.int64) if allowed is None else allowed.astype(np.int64)
        initial, log_stretch, eta = chain_at(self, terms, exits)
        names = (effect.name for effect in EFFECT_KINDS.values() if effect.name in self)
        return self.replace(
            **{k.name: k.stretched(self[k.name], log_stretch) for k in _sojourn_parameters(self)},
            **{name: self[name][..., :0] for name in names},
            initial=initial,
            eta=eta,
            mean=self.mean + self.mean_effect @ terms,
        )


def shape_of(
    declared: Parameter, n_states: int, n_streams: int, n_terms: int, n_levels: int = 1
) -> tuple[int, ...]:
    sizes = {
        "next_state": n_states,
        "stream": n_streams,
        "other_stream": n_streams,
        "term": n_terms,
        "level": n_levels,
    }
    return n_states, *(sizes[dim] for dim in declared.dims)


def _sojourn_parameters(p: Parameters) -> list[Parameter]:
    """The declarations of the parameters that belong to sojourn distributions."""
    names = {
        declared.name for law in registered("stay law").values() for declared in law.parameters
    }
    return [DECLARED[name] for name in p if name in names]


def entries(declared: Parameter, state: int, streams: Sequence[int]) -> tuple[Any, ...]:
    """The index of a block's part of a parameter."""
    axes = sum(dim.endswith("stream") for dim in declared.dims)
    if list(streams) == list(range(streams[0], streams[-1] + 1)):
        return state, *[slice(streams[0], streams[-1] + 1)] * axes
    return state, *np.ix_(*[list(streams)] * axes)


def put(p: Parameters, declared: Parameter, state: int, streams: Sequence[int], value: Any) -> None:
    """Set a block's part of a parameter. Levels that its stream lacks get 0."""
    whole = p[declared.name]
    if "level" in declared.dims:
        value = np.pad(value, [(0, 0), (0, whole.shape[-1] - np.shape(value)[-1])])
    whole[entries(declared, state, streams)] = value


def values_of(p: Parameters, state: int, block: Family) -> Values:
    """A block's part of its family's parameters."""
    parts = {k.name: p[k.name][entries(k, state, block.streams)] for k in block.parameters}
    return Values(**parts)


INTENSITY = "transition_rate"
LOG_STRETCH = "log_stretch"
"""The (G, N) entry of `Parameters` by which groups' sojourn distributions differ in scale."""
_ABSENT = Effects(*(np.empty((0,) * rank) for rank in (2, 3, 3, 3, 4, 4, 2)))._asdict()


def by_group(p: Parameters, name: str) -> Floats:
    """A view of a parameter with its leading axis of groups, of length 1 if all groups share it."""
    array = p[name]
    return array if array.ndim > 1 + len(DECLARED[name].dims) else array[None]


class Chain:
    """The chain of a model with these `exits`, in K periods with these (K, C) terms.

    Parameters with an axis of groups need the `group` of each period.
    """

    def __init__(self, p: Parameters, terms: Floats, exits: Ints, group: Ints | None = None):
        # New arrays, since Numba compiles anew for a strided or read-only one.
        self._effects = Effects(*[view.astype(float, order="C") for view in _views(p)])
        self._intensity = vars(p).get(INTENSITY)
        if self._intensity is not None:
            eta = self._effects.eta + np.log(self._intensity) * (exits == CONSTANT)
            self._effects = self._effects._replace(eta=eta)
        group = np.zeros(len(terms), np.int64) if group is None else group
        self._periods = terms.astype(float, order="C"), group, exits.astype(np.int64)

    def zeros(self) -> ChainParameters:
        """A gradient of zeros in the `parameters`."""
        k, n = len(self._periods[0]), len(self._periods[2])
        return ChainParameters(np.zeros((k, n)), np.zeros((k, n)), np.zeros((k, n, n)))

    def parameters(self) -> ChainParameters:
        chain = self.zeros()
        effects.apply(self._effects, *self._periods, chain)
        return chain

    def pull_back(self, by: ChainParameters, gradient: Parameters) -> None:
        """Add the gradient in the model's parameters. `by.initial` is that in the logarithm."""
        into = Effects(*_views(gradient))
        if self._intensity is None:
            return effects.pull_back(self._effects, *self._periods, by, into)
        by_eta = np.zeros(self._effects.eta.shape)
        effects.pull_back(self._effects, *self._periods, by, into._replace(eta=by_eta))
        by_rate = by_eta * (self._periods[2] == CONSTANT) / self._intensity
        for whole, part in (into.eta, by_eta), (by_group(gradient, INTENSITY), by_rate):
            whole += part if len(whole) == len(part) else part.sum(axis=0)


def chain_at(
    p: Parameters, terms: Floats, exits: Ints, group: Ints | None = None
) -> ChainParameters:
    """`Chain.parameters` for terms with any leading axes, which the result keeps."""
    shape = terms.shape[:-1]
    chain = Chain(p, terms.reshape(math.prod(shape), terms.shape[-1]), exits, group).parameters()
    return ChainParameters(*[array.reshape(shape + array.shape[1:]) for array in chain])


def add_chain_gradient(
    p: Parameters,
    terms: Floats,
    exits: Ints,
    by: ChainParameters,
    gradient: Parameters,
    group: Ints | None = None,
) -> None:
    """The adjoint of `chain_at`, for (K, C) terms."""
    by = ChainParameters(*map(np.ascontiguousarray, by))
    Chain(p, terms, exits, group).pull_back(by, gradient)


def _views(p: Parameters) -> list[Floats]:
    """The arrays of `Effects`, each with its axis of groups."""
    arrays = _ABSENT | vars(p)
    return [arrays[k] if arrays[k].ndim == x.ndim else arrays[k][None] for k, x in _ABSENT.items()]


def log_patterns(p: Parameters, values: Floats) -> Floats:
    """(M, N) log(rate * probability of each row's pattern). It is 0 for an empty row."""
    seen = ~np.isnan(values)
    pattern = np.hstack([seen, ~seen]).astype(float)
    probability = np.hstack([p.sampling_observed, 1 - p.sampling_observed]).T
    factor = np.log(p.sampling_rate) + pattern @ np.log(np.where(probability > 0, probability, 1.0))
    factor[pattern @ (probability <= 0) > 0] = -np.inf
    return np.where(seen.any(axis=1, keepdims=True), factor, 0.0)


def add_pattern_gradient(p: Parameters, values: Floats, weight: Floats, into: Parameters) -> None:
    """Add the gradient of sum(weight * log_patterns)."""
    seen = ~np.isnan(values)
    weight = weight.T * seen.any(axis=1)
    into.sampling_rate[:] += weight.sum(axis=1) / p.sampling_rate
    for count, divisor in (
        (weight @ seen, p.sampling_observed),
        (weight @ ~seen, p.sampling_observed - 1),
    ):
        into.sampling_observed[:] += count / np.where(divisor == 0, np.inf, divisor)


def silence_rates(p: Parameters) -> Floats:
    """(N,) the rate of the observation times at which at least one stream is measured."""
    return p.sampling_rate * (1 - np.prod(1 - p.sampling_observed, axis=1))


def add_silence_gradient(p: Parameters, weight: Floats, into: Parameters) -> None:
    """Add the gradient of sum(weight * silence_rates)."""
    unseen, alone = 1 - p.sampling_observed, np.eye(p.mean.shape[-1], dtype=bool)
    others = np.where(alone, 1.0, unseen[:, None]).prod(axis=2)
    into.sampling_rate[:] += weight * (1 - unseen.prod(axis=1))
    into.sampling_observed[:] += (weight * p.sampling_rate)[:, None] * others
