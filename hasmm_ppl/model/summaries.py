"""What a model says, in the field's terms. With covariates, these hold at the reference values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

    from hasmm_ppl.model.hasmm import HASMM


def transition_function(p: Parameters, allowed: Bools, state: int, stay: Any) -> Floats:
    """g_ij(s) = softmax over the allowed j of eta_ij + beta_ij s; shape (*stay.shape, N)."""
    logit = p.eta[state] + p.beta[state] * np.asarray(stay, float)[..., None]
    if not allowed[state].any():
        return np.zeros_like(logit)
    logit = np.where(allowed[state], logit, -np.inf)
    odds = np.exp(logit - logit.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def jump_matrix(p: Parameters, allowed: Bools) -> Floats:
    """P_ij = E g_ij(S) with S ~ Gamma(shape_i, rate_i). Rows of absorbing states are zero."""
    from scipy.special import expit, gammaincinv

    # The tanh-sinh rule over the stay's quantile copes with any shape.
    t = np.linspace(-3, 3, 769)
    quantile = expit(np.pi * np.sinh(t))
    weight = np.cosh(t) * quantile * (1 - quantile)
    jumps = np.zeros(allowed.shape)
    for i in np.flatnonzero(allowed.any(axis=1)).tolist():
        stay = gammaincinv(p.shape[i], quantile) / p.rate[i]
        jumps[i] = weight @ transition_function(p, allowed, i, stay) / weight.sum()
    return jumps


def ending_chances(p: Parameters, allowed: Bools) -> Floats:
    """(N, outcomes) chance of each ending on entering each state: F = P F, with F = I at ends."""
    identity = np.eye(len(allowed))
    return np.linalg.solve(identity - jump_matrix(p, allowed), identity[:, ~allowed.any(axis=1)])


def eventual_risk(model: "HASMM") -> Floats:
    """(N,) chance of the adverse ending on entering each state."""
    return ending_chances(model.parameters, model.allowed)[:, model.outcomes.index(model.adverse)]


def time_to_end(p: Parameters, allowed: Bools) -> Floats:
    """(N,) mean time left on entering each state: T = mean stay + P T."""
    return np.linalg.solve(np.eye(len(allowed)) - jump_matrix(p, allowed), p.shape / p.rate)


def reading_variance(p: Parameters) -> Floats:
    """(N, D) variance of one reading: the process's and the noise's."""
    return np.diagonal(p.covariance, axis1=-2, axis2=-1) + p.noise_variance


def next_state_probability(model: "HASMM", time_in_state: Any) -> "xr.DataArray":
    p, allowed = model.parameters, model.allowed
    if time_in_state is None:
        chance = labelled(model, jump_matrix(p, allowed), "state", "next_state")
    else:
        stay = np.asarray(time_in_state, float)
        if stay.ndim > 1 or not (np.isfinite(stay) & (stay >= 0)).all():
            raise InputError("time_in_state must be a non-negative number or a list of them")
        curves = [transition_function(p, allowed, i, stay) for i in range(model.n_states)]
        dims = ("state", *["time_in_state"] * stay.ndim, "next_state")
        chance = labelled(model, np.array(curves), *dims).assign_coords(time_in_state=stay)
    return chance.isel(state=~model.absorbing)


def stream_correlations(model: "HASMM", include_noise: bool) -> "xr.DataArray":
    covariance = model.parameters.covariance
    if include_noise:
        noise = model.parameters.noise_variance
        covariance = covariance + noise[:, None] * np.eye(len(model.streams))
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlation = covariance / spread[:, None] / spread[..., None]
    return labelled(model, correlation, "state", "stream", "other_stream")


def labelled(model: "HASMM", values: Floats, *dims: str) -> "xr.DataArray":
    import xarray as xr

    names = {
        "state": model.states,
        "next_state": model.states,
        "outcome": model.outcomes,
        "stream": model.streams,
        "other_stream": model.streams,
    }
    return xr.DataArray(values, dims=dims, coords={d: list(names[d]) for d in dims if d in names})


def describe(model: "HASMM") -> str:
    p = model.parameters
    jumps = jump_matrix(p, model.allowed)
    risk = eventual_risk(model)
    unit = f" ({model.time_unit})" if model.time_unit else ""
    rows = [["state", "initial", f"mean stay{unit}", "shape", "risk", "kernel", "next"]]
    for i, name in enumerate(model.states):
        moves = [f"{model.states[j]} {jumps[i, j]:.2f}" for j in np.flatnonzero(model.allowed[i])]
        numbers = [p.initial[i], p.shape[i] / p.rate[i], p.shape[i], risk[i]]
        formatted = [
            format(x, f) for x, f in zip(numbers, [".3f", ".4g", ".3g", ".3f"], strict=True)
        ]
        rows.append([name, *formatted, model.kernels[i], ", ".join(moves) or "ends"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    streams = ", ".join(model.streams[:8]) + (", ..." if len(model.streams) > 8 else "")
    facts = {
        "transformed": ", ".join(model.transforms),
        "covariates": ", ".join(covariate.name for covariate in model.covariates),
        "measurement": "informative" if model.informative else "",
        "horizon": f"{model.horizon:g}" if model.horizon else "",
        "power on the emissions": f"{model.emission_power:.3g}" * (model.emission_power != 1),
    }
    title = f"HASMM: {model.n_states} states, risk of {model.adverse!r}; streams {streams}"
    return "\n".join([title, *table, *(f"  {k}: {v}" for k, v in facts.items() if v)])
