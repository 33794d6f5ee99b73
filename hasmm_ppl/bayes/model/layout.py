"""How parameters travel through a PyTensor graph: one packed row for each group of episodes.

A row is `Parameters.flatten`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM


def pack_expressions(template: HASMM, given: Mapping[str, Any], n_groups: int) -> TensorVariable:
    """(groups, size) rows of the given expressions, with the template's values for the rest."""
    for name in set(given) - set(template.declarations):
        raise InputError(f"{name!r} is not a parameter; they are {list(template.declarations)}")
    columns = []
    for name, default in template.parameters.items():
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


def models_of(template: HASMM, rows: Floats) -> list[HASMM]:
    """One HASMM for each packed row."""
    return [template.replace(parameters=template.parameters.unflatten(row)) for row in rows]


def row_bounds(template: HASMM) -> tuple[Floats, Floats]:
    """The range of each entry of a row outside which the density counts as zero."""
    by_support = {
        "positive": (1e-150, 1e150),
        "non-negative": (0, 1e150),
        "probability": (0, 1 + 1e-9),
        "simplex": (0, 1 + 1e-9),
    }
    limits = [
        (1e-3, 1e3)
        if own.support == "positive" and own.unit is None and not own.dims
        else by_support.get(own.support, (-1e150, 1e150))
        for own in template.declarations.values()
    ]
    lower, upper = np.repeat(
        limits, [field.size for field in template.parameters.values()], axis=0
    ).T
    return lower, upper
