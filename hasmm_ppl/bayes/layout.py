"""How parameters travel through a PyTensor graph: one packed row for each group of episodes.

A row holds the fields of `Parameters` in order. Its head, without the covariate effects, is the
engine's `theta`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import EFFECTS


def pack_expressions(template: HASMM, given: Mapping[str, Any], n_groups: int) -> TensorVariable:
    """(groups, size) rows of the given expressions, with the template's values for the rest."""
    for name in set(given) - set(Parameters._fields):
        raise InputError(f"{name!r} is not a parameter; they are {list(Parameters._fields)}")
    columns = []
    for name, default in template.parameters._asdict().items():
        if default.size:
            value = pt.as_tensor(given.get(name, default)).astype("float64")
            full = _broadcast(name, value, (n_groups, *default.shape))
            columns.append(full.reshape((n_groups, default.size)))
    return pt.concatenate(columns, axis=1)


def _broadcast(name: str, value: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    sizes = zip(value.type.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(size not in (None, 1, wanted) for size, wanted in sizes):
        raise InputError(
            f"{name} has shape {value.type.shape}, which does not broadcast to {shape[1:]} "
            f"or, with a value for each group, to {shape}"
        )
    return pt.broadcast_to(value, shape)


def unpack_rows(template: HASMM, rows: Any) -> Parameters:
    """The fields of packed rows, arrays or tensors, with the rows' leading axes kept."""
    leading = [rows.shape[axis] for axis in range(rows.ndim - 1)]
    fields, start = [], 0
    for field in template.parameters:
        fields.append(rows[..., start : start + field.size].reshape((*leading, *field.shape)))
        start += field.size
    return Parameters(*fields)


def models_of(template: HASMM, rows: Floats) -> list[HASMM]:
    """One HASMM for each packed row."""
    return [template.replace(parameters=unpack_rows(template, row)) for row in rows]


def engine_theta(template: HASMM, rows: TensorVariable, group: Any, terms: Any) -> TensorVariable:
    """(profiles, size) `Parameters.at` in a graph, for each profile's group and covariate terms."""
    rows = rows[group]
    if not template.terms:
        return rows
    p = unpack_rows(template, rows)
    odds = p.initial * pt.exp((p.initial_effect * terms[:, None]).sum(axis=-1))
    local = p._replace(
        initial=odds / odds.sum(axis=1, keepdims=True),
        rate=p.rate * pt.exp(-(p.stay_effect * terms[:, None]).sum(axis=-1)),
        eta=p.eta + (p.transition_effect * terms[:, None, None]).sum(axis=-1),
        mean=p.mean + (p.mean_effect * terms[:, None, None]).sum(axis=-1),
    )
    return pt.concatenate([pt.flatten(field, 2) for field in local[: -len(EFFECTS)]], axis=1)


def theta_bounds(template: HASMM) -> tuple[Floats, Floats]:
    """The range of each entry of `theta` outside which the density counts as zero."""
    tiny, huge = 1e-150, 1e150
    ranges = {
        "initial": (0, 1 + 1e-9),
        "shape": (1e-3, 1e3),
        "rate": (tiny, huge),
        "noise_variance": (0, huge),
        "length_scale": (tiny, huge),
        "sampling_rate": (0, huge),
        "sampling_observed": (0, 1),
    }
    names = [name for name in Parameters._fields if name not in EFFECTS]
    sizes = [getattr(template.parameters, name).size for name in names]
    limits = np.repeat([ranges.get(name, (-huge, huge)) for name in names], sizes, axis=0)
    return limits[:, 0].copy(), limits[:, 1].copy()
