"""A model's parameters and what follows from them, by name, each with the scale of its interval."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import jump_matrix, reading_variance
from hasmm_ppl.model.unconstrained import entry_name

if TYPE_CHECKING:
    import pandas as pd


class _Family(NamedTuple):
    name: str
    values: Floats
    scale: str
    shown: Bools | bool = True
    by_move: bool = False


def named_quantities(model: HASMM) -> "pd.Series":
    """The quantities of `Fit.intervals`, at any model."""
    import pandas as pd

    return pd.Series(quantity_values(model), index=quantity_labels(model)[0], name="value")


def quantity_values(model: HASMM) -> Floats:
    return np.concatenate([family.values[_mask(family)] for family in _families(model)])


def quantity_labels(model: HASMM) -> tuple[list[str], list[str]]:
    """Each quantity's name, and the scale on which its estimate is nearest to normal."""
    names, scales = [], []
    for family in _families(model):
        field = "eta" if family.by_move else family.name
        for index in np.argwhere(_mask(family)):
            names.append(family.name + entry_name(model, field, index).removeprefix(field))
            scales.append(family.scale)
    return names, scales


def _mask(family: _Family) -> Bools:
    return np.broadcast_to(family.shown, family.values.shape)


def _families(model: HASMM) -> Iterator[_Family]:
    p, allowed, states = model.parameters, model.allowed, np.arange(model.n_states)
    jumps, mean_stay = jump_matrix(p, allowed), p.shape / p.rate
    visits = np.linalg.solve(np.eye(model.n_states) - jumps.T, p.initial)
    first_move = (states, allowed.argmax(axis=1))
    later_move = allowed & (allowed.cumsum(axis=1) > 1)
    yield _Family("initial", p.initial, "logit")
    yield _Family("mean_stay", mean_stay, "log")
    yield _Family("shape", p.shape, "log")
    yield _Family("rate", p.rate, "log")
    yield _Family("next_state_probability", jumps, "logit", allowed, by_move=True)
    yield _Family("transition_rate", jumps / mean_stay[:, None], "log", allowed, by_move=True)
    yield _Family("ending_probability", visits, "logit", model.absorbing)
    yield _Family("eta", p.eta - p.eta[first_move][:, None], "identity", later_move)
    yield _Family("beta", p.beta - p.beta[first_move][:, None], "identity", later_move)

    n_streams = len(model.streams)
    variance = np.diagonal(p.covariance, axis1=1, axis2=2)
    correlation = p.covariance / np.sqrt(variance[:, None] * variance[..., None])
    independent = np.array(model.independent)[:, None]
    pairs = np.tri(n_streams, k=-1, dtype=bool).T & ~independent[..., None]
    coloured = (np.array(model.kernels) != "white")[:, None]
    own_scale = coloured & (independent | (np.arange(n_streams) == 0))
    yield _Family("mean", p.mean, "identity")
    yield _Family("standard_deviation", np.sqrt(reading_variance(p)), "log")
    yield _Family("correlation", correlation, "correlation", pairs)
    yield _Family("noise_variance", p.noise_variance, "log", coloured)
    yield _Family("length_scale", p.length_scale, "log", own_scale)
    yield _Family("sampling_rate", p.sampling_rate, "log", model.informative)
    yield _Family("sampling_observed", p.sampling_observed, "logit", model.informative)

    on_moves = p.transition_effect - p.transition_effect[first_move][:, None]
    first_transient = int(np.argmin(model.absorbing))
    on_initial = p.initial_effect - p.initial_effect[first_transient]
    yield _Family("initial_effect", on_initial, "identity", (states != first_transient)[:, None])
    yield _Family("stay_effect", p.stay_effect, "identity")
    yield _Family("transition_effect", on_moves, "identity", later_move[..., None])
    yield _Family("mean_effect", p.mean_effect, "identity")
