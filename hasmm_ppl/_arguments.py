"""Checks of the arguments that many functions share."""

import importlib
import sys
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.errors import InputError


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_positive(value):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def check_probability(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


def _is_positive(value: Any) -> bool:
    return bool(0 < value <= sys.float_info.max)


def checked_times(name: str, values: Any) -> Floats:
    """One time or a list of them, as an array of as many dimensions."""
    times = np.asarray(values)
    is_numeric = times.dtype.kind in "iuf" and times.ndim <= 1 and times.size
    if not is_numeric or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(
            f"{name} must be a finite, non-negative time or a list of them, not {values!r:.60}"
        )
    return times.astype(float)


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}"
        ) from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, naming the extra that installs it when it is absent."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module}, which comes with the '{extra}' extra: "
            f'run pip install "hasmm-ppl[{extra}]"',
            name=module,
        ) from error
