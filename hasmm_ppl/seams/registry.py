"""The registry of classes. A model file can only name one, so loading it never runs code."""

import math
from typing import Any, TypeVar

import numpy as np

from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.family import Family, Kernel
from hasmm_ppl.seams.parameter import Parameter
from hasmm_ppl.seams.stay_law import StayLaw, of_transition

Subclass = TypeVar("Subclass", bound=type)

_CLASSES: dict[str, dict[str, Any]] = {"stay law": {}, "family": {}, "kernel": {}}
_NOUNS = {"stay law": "sojourn distribution", "family": "family", "kernel": "kernel"}
DECLARED: dict[str, Parameter] = {}
"""The first declaration of each parameter's name."""


def register(subclass: Subclass) -> Subclass:
    """Make a subclass of `StayLaw`, `Family` or `Kernel` available under its `name`.

    Parameters
    ----------
    subclass : type
        Registering the same name again, as in a notebook, replaces the earlier class.

    Returns
    -------
    type
        The same class, so that this function can be used as a decorator.

    Raises
    ------
    InputError
        If a built-in class has the name, a parameter's name already has another meaning, or the
        class's methods contradict each other.
    """
    cls: Any = subclass
    if getattr(cls, "seam", None) not in _CLASSES or not isinstance(vars(cls).get("name"), str):
        raise InputError(f"{cls!r} must subclass StayLaw, Family or Kernel, and have a name")
    if is_built_in(_CLASSES[cls.seam].get(cls.name)):
        raise InputError(
            f"the library has a {_NOUNS[cls.seam]} called {cls.name!r}; choose another name"
        )
    if not is_built_in(cls):
        _CHECKS[cls.seam](cls)
    declare(*getattr(cls, "parameters", ()))
    if cls.seam == StayLaw.seam:
        declare(*map(of_transition, cls.parameters))
    _CLASSES[cls.seam][cls.name] = cls
    return subclass


def registered(seam: str) -> dict[str, Any]:
    """The registered classes of one kind, by name.

    Parameters
    ----------
    seam : {"stay law", "family", "kernel"}
        Sojourn distributions, emission families or kernels.
    """
    if seam not in _CLASSES:
        raise InputError(f"the kinds of class are {list(_CLASSES)}, not {seam!r}")
    return dict(_CLASSES[seam])


def look_up(seam: str, name: object) -> Any:
    """The class that a user or a model file names."""
    if not isinstance(name, str) or name not in _CLASSES[seam]:
        raise InputError(
            f"{_NOUNS[seam]} {name!r} is not one of {list(_CLASSES[seam])}; if it is your own, "
            "first import the file that registers it"
        )
    return _CLASSES[seam][name]


def declare(*parameters: Parameter) -> None:
    """Record these parameters. A name has one meaning, since a model has one array for it."""
    for new in parameters:
        old = DECLARED.setdefault(new.name, new)
        if any(getattr(old, k) != getattr(new, k) for k in ("support", "unit", "dims", "ratio")):
            raise InputError(
                f"a parameter {new.name!r} exists, with support {old.support!r}, unit "
                f"{old.unit!r}, dims {old.dims} and ratio {old.ratio}; match it, or choose "
                "another name"
            )


def is_built_in(cls: type | None) -> bool:
    return cls is not None and cls.__module__.startswith("hasmm_ppl.")


def _check_law(cls: type[StayLaw]) -> None:
    law, probability = cls.start(2.0).stretched(0.3), np.array([0.1, 0.5, 0.9])
    age = law.quantile(probability)
    before, at, after = (np.exp(law.log_survival(age * k)) for k in (1 - 1e-5, 1, 1 + 1e-5))
    density, stretched = np.exp(law.log_density(age)), law.stretched(1).quantile(probability)
    claims = {
        "log_survival and quantile": (at, 1 - probability),
        "log_density and log_survival": (density, (before - after) / (2e-5 * age)),
        "quantile and the parameters' units": (stretched, math.e * age),
    }
    for methods, (one, other) in claims.items():
        if not np.allclose(one, other, rtol=1e-4, atol=0):
            raise InputError(f"the sojourn distribution {cls.name!r}: its {methods} disagree")


def _check_family(cls: type[Family]) -> None:
    for parameter in cls.parameters:
        if parameter.dims[:1] != ("stream",):
            raise InputError(f"the family {cls.name!r}: {parameter.name} needs dims=('stream',)")


def _check_kernel(cls: type[Kernel]) -> None:
    times = np.linspace(0, 8, 40)
    matrix = cls().correlation(np.abs(times[:, None] - times))
    if not np.allclose(np.diag(matrix), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-8:
        raise InputError(f"the kernel {cls.name!r} must have k(0) = 1, and be positive definite")


_CHECKS: dict[str, Any] = {"stay law": _check_law, "family": _check_family, "kernel": _check_kernel}
