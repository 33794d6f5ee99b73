"""Every public name has a docstring that agrees with its signature, and its examples run."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import itertools
import sys
import typing
from functools import cache, cached_property

import pytest
from numpydoc.docscrape import NumpyDocString

# The names of hasmm_ppl itself are those of data, errors, exact, learning and model.
MODULES = ["answers", "bayes", "checks", "checks.matrix_exponential", "checks.monte_carlo", "data"]
MODULES += ["emissions", "errors", "exact", "learning", "model", "plots", "prognosis", "published"]
MODULES += ["seams", "stays", "textbook"]


def public(module):
    """The functions and classes of a module's `__all__`, each with its name."""
    module = importlib.import_module(f"hasmm_ppl.{module}")
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value) and value.__module__.startswith("hasmm_ppl"):
            yield name, value


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith(("hasmm_ppl", __name__))]


def members(cls):
    """Public methods and properties. An override is documented where it is first declared."""
    found = {name: member for base in own_bases(cls) for name, member in vars(base).items()}
    for name, member in found.items():
        if name.startswith("_") or ":meta private:" in (member.__doc__ or ""):
            continue
        if isinstance(member, property | cached_property):
            yield name, member
        elif isinstance(member, classmethod | staticmethod) or inspect.isfunction(member):
            yield name, inspect.unwrap(member)


@cache
def fields_with_docstrings(module):
    """(class, field) wherever a string follows a field, which Python does not keep."""
    return {
        (cls.name, field.target.id)
        for cls in ast.walk(ast.parse(inspect.getsource(sys.modules[module])))
        if isinstance(cls, ast.ClassDef)
        for field, after in itertools.pairwise(cls.body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def arguments(value):
    if typing.is_typeddict(value):
        return set(value.__annotations__)
    if not callable(value) or inspect.isclass(value) and issubclass(value, BaseException):
        return set()
    return set(inspect.signature(value).parameters) - {"self", "cls"}


def names_in(entries):
    """A line may name several. A name with neither type nor description says nothing."""
    said = [entry.name for entry in entries if entry.type or entry.desc]
    return {name.strip(" *") for line in said for name in line.split(",")}


def faults(name, value):
    """A section of arguments is optional, but one that is there must match the signature."""
    # A dataclass without a docstring is given its signature as one.
    if not value.__doc__ or value.__doc__.startswith(f"{name}("):
        yield f"{name} has no docstring"
        return
    listed, wanted = names_in(NumpyDocString(inspect.getdoc(value))["Parameters"]), arguments(value)
    yield from (f"{name} has no argument {each}" for each in sorted(listed - wanted - {"fields"}))
    if inspect.isclass(value):
        for base in own_bases(value):
            beside = fields_with_docstrings(base.__module__)
            listed |= {field for cls, field in beside if cls == base.__name__}
        for member_name, member in members(value):
            yield from faults(f"{name}.{member_name}", member)
    if listed:
        yield from (f"{name} does not document {each}" for each in sorted(wanted - listed))


def failed_examples(name, value):
    """The report of each example that fails. They start from nothing, as a reader does."""
    reports = []
    for each in [value, *(dict(members(value)).values() if inspect.isclass(value) else ())]:
        test = doctest.DocTestParser().get_doctest(each.__doc__ or "", {}, name, None, None)
        doctest.DocTestRunner(verbose=False).run(test, out=reports.append)
    return reports


@pytest.mark.parametrize("module", MODULES)
def test_docstrings_agree_with_signatures(module):
    found = [fault for name, value in public(module) for fault in faults(name, value)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.slow
def test_examples_run(module):
    reports = [report for each in public(module) for report in failed_examples(*each)]
    assert not reports, "\n".join(reports)


def planted(kept, forgotten, bare) -> float:
    """One fault of each kind.

    Parameters
    ----------
    kept, renamed : float
    bare

    Examples
    --------
    >>> 1 + 1
    3
    """


@dataclasses.dataclass
class Planted:
    """A class with faults."""

    kept: float
    """It is documented."""
    forgotten: float

    @classmethod
    def make(cls, size):
        """It has no section."""

    @property
    def silent(self): ...


def test_planted_faults_are_found():
    assert [*faults("planted", planted), *faults("Planted", Planted)] == [
        "planted has no argument renamed",
        "planted does not document bare",
        "planted does not document forgotten",
        "Planted.silent has no docstring",
        "Planted does not document forgotten",
    ]
    assert len(failed_examples("planted", planted)) == 1
