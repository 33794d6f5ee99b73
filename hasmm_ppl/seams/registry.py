"""The members by name. A model file can only name one of them, so loading it never runs code."""

from typing import Any, TypeVar

from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.parameter import Parameter

Member = TypeVar("Member", bound=type)

_MEMBERS: dict[str, dict[str, Any]] = {"stay law": {}, "family": {}, "kernel": {}}
DECLARED: dict[str, Parameter] = {}
"""The first declaration of each parameter's name."""


def register(member: Member) -> Member:
    """Make a subclass of `StayLaw`, `Family` or `Kernel` available under its `name`.

    Parameters
    ----------
    member : type
        The class. Defining it again, as in a notebook, replaces it.

    Returns
    -------
    type
        The same class, so that this serves as a decorator.

    Raises
    ------
    InputError
        If the name is one of the library's, a parameter's name has another meaning already, or
        the member's functions contradict each other.
    """
    own: Any = member
    if getattr(own, "seam", None) not in _MEMBERS or not isinstance(vars(own).get("name"), str):
        raise InputError(f"{member!r} must subclass StayLaw, Family or Kernel, and have a name")
    if is_built_in(_MEMBERS[own.seam].get(own.name)):
        raise InputError(f"the library has a {own.seam} called {own.name!r}; choose another name")
    if not is_built_in(own):
        own.check_member()
    declare(*own.parameters)
    _MEMBERS[own.seam][own.name] = own
    return member


def registered(seam: str) -> dict[str, Any]:
    """The classes of one seam, by name.

    Parameters
    ----------
    seam : {"stay law", "family", "kernel"}
    """
    if seam not in _MEMBERS:
        raise InputError(f"the seams are {list(_MEMBERS)}, not {seam!r}")
    return dict(_MEMBERS[seam])


def member(seam: str, name: object) -> Any:
    if not isinstance(name, str) or name not in _MEMBERS[seam]:
        raise InputError(
            f"{seam} {name!r} is not one of {list(_MEMBERS[seam])}; if it is your own, first "
            "import the file that registers it"
        )
    return _MEMBERS[seam][name]


def declare(*parameters: Parameter) -> None:
    for new in parameters:
        old = DECLARED.setdefault(new.name, new)
        if any(getattr(old, k) != getattr(new, k) for k in ("support", "unit", "dims", "ratio")):
            raise InputError(
                f"a parameter {new.name!r} exists, with support {old.support!r}, unit "
                f"{old.unit!r}, dims {old.dims} and ratio {old.ratio}; match it, or choose "
                "another name"
            )


def is_built_in(member: type | None) -> bool:
    return member is not None and member.__module__.startswith("hasmm_ppl.")
