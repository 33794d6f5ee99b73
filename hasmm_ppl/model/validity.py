"""What makes a model well defined. Each failure names the state and the parameter."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.parameters import KERNELS, Parameters

if TYPE_CHECKING:
    from hasmm_ppl.model.hasmm import HASMM

MAX_STATES = 64
MAX_STREAMS = 512


def check_model(model: "HASMM") -> None:
    check_names("state", model.states, MAX_STATES)
    check_names("stream", model.streams, MAX_STREAMS)
    _check_sizes(model)
    _check_moves(model)
    for i, name in enumerate(model.states):
        state = Parameters(*(array[i] for array in model.parameters))
        try:
            _check_numbers(state)
            _check_emission(state, model.kernels[i], model.independent[i])
            if model.sampling is not None:
                _check_sampling(state)
        except InputError as error:
            raise InputError(f"state {name!r}: {error}") from None
    _check_top_level(model)


def check_names(kind: str, names: Sequence[str], limit: int) -> None:
    if not 1 <= len(names) <= limit:
        raise InputError(f"a model has between 1 and {limit} {kind}s, not {len(names)}")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a {kind}'s name must be non-empty text, not {name!r}")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"the {kind} name {name!r} appears {count} times")


def reachable(allowed: Bools) -> Bools:
    """(N, N) whether j can follow i after any number of moves, none included."""
    closure = allowed | np.eye(len(allowed), dtype=bool)
    for via in range(len(allowed)):
        closure |= np.outer(closure[:, via], closure[via])
    return closure


def _check_sizes(model: "HASMM") -> None:
    n = model.n_states
    expected = Parameters.zeros(n, len(model.streams), len(model.terms))
    for name, given, wanted in zip(Parameters._fields, model.parameters, expected, strict=True):
        if given.shape != wanted.shape:
            raise InputError(f"{name} must have shape {wanted.shape}, not {given.shape}")
    if model.allowed.shape != (n, n) or len(model.kernels) != n or len(model.independent) != n:
        raise InputError(f"allowed, kernels and independent must each cover the {n} states")


def _check_moves(model: "HASMM") -> None:
    can_end = reachable(model.allowed) @ model.absorbing
    for i, name in enumerate(model.states):
        if model.allowed[i, i]:
            raise InputError(f"state {name!r}: transitions cannot include a move to itself")
        if not can_end[i]:
            raise InputError(f"state {name!r}: its transitions never lead to an absorbing state")
    if model.adverse not in model.outcomes:
        raise InputError(
            f"adverse is {model.adverse!r}, but the absorbing states are {list(model.outcomes)}"
        )


def _check_numbers(state: Parameters) -> None:
    for name, values in zip(Parameters._fields, state, strict=True):
        if not np.isfinite(values).all():
            raise InputError(f"{name} must be finite")
    for name in ("shape", "rate", "length_scale"):
        if (getattr(state, name) <= 0).any():
            raise InputError(f"{name} must be positive, not {getattr(state, name).min():g}")
    for name in ("initial", "noise_variance"):
        if (getattr(state, name) < 0).any():
            raise InputError(f"{name} cannot be negative: {getattr(state, name).min():g}")


def _check_emission(state: Parameters, kernel: str, independent: bool) -> None:
    if kernel not in KERNELS:
        raise InputError(f"kernel {kernel!r} is not one of {list(KERNELS)}")
    variance = np.diag(state.covariance)
    if (variance <= 0).any():
        raise InputError("covariance is not positive definite")
    correlation = state.covariance / np.outer(np.sqrt(variance), np.sqrt(variance))
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError("covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-15:
        raise InputError("covariance is not positive definite")
    if independent and np.count_nonzero(state.covariance) > len(variance):
        raise InputError("a length_scale per stream needs a diagonal covariance")
    if kernel == "squared_exponential" and (state.noise_variance == 0).any():
        raise InputError("noise_variance must be positive under squared_exponential")


def _check_sampling(state: Parameters) -> None:
    if state.sampling_rate <= 0:
        raise InputError(f"the sampling rate must be positive, not {state.sampling_rate:g}")
    observed = state.sampling_observed
    if observed.min() < 0 or observed.max() > 1 or observed.max() == 0:
        raise InputError("sampling observed must be probabilities, not all of them zero")


def _check_top_level(model: "HASMM") -> None:
    total = model.parameters.initial.sum()
    if abs(total - 1) > 1e-6:
        raise InputError(f"the states' initial probabilities sum to {total:.8g}, not 1")
    if model.sampling not in (None, "simulation", "informative"):
        raise InputError(f"sampling is None, 'simulation' or 'informative', not {model.sampling!r}")
    if model.sampling == "simulation":
        for values in (model.parameters.sampling_rate, model.parameters.sampling_observed):
            if (values != values[0]).any():
                raise InputError("sampling that differs between states must be 'informative'")
    for stream in model.transforms:
        if stream not in model.streams:
            raise InputError(f"there is a transform for {stream!r}, which is not a stream")
    if len(set(model.terms)) < len(model.terms):
        raise InputError(f"a covariate term is repeated in {list(model.terms)}")
    if model.time_unit is not None and not isinstance(model.time_unit, str):
        raise InputError(f"time_unit must be text, such as 'hours', not {model.time_unit!r:.60}")
    if model.horizon is not None:
        check_positive("horizon", model.horizon)
    check_positive("emission_power", model.emission_power)
