"""The result that every check returns: its text, its HTML and its netCDF file."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl import _html
from hasmm_ppl._files import check_stamp, open_netcdf, write_netcdf
from hasmm_ppl._types import PathLike
from hasmm_ppl._version import __version__
from hasmm_ppl.errors import InputError

FORMAT = "hasmm-check"
VERSION = 1


def stamp(result: xr.Dataset, *, check: str, seed: int, **attributes: Any) -> xr.Dataset:
    """Add the format, the seed and the versions of the software."""
    return result.assign_attrs(
        format=FORMAT, version=VERSION, check=check, seed=seed, versions=_versions(), **attributes
    )


@cache
def _versions() -> str:
    versions = {"hasmm-ppl": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "xarray", "pymc"):
        for installed in metadata.distributions(name=package):
            versions.setdefault(package, installed.version)
    return ", ".join(f"{package} {version}" for package, version in versions.items())


def combine_results(results: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """A tree of checks whose root is a result too, with a row for each.

    It fails when any check fails, so its false-alarm rate is at most the sum of theirs.

    Parameters
    ----------
    results : mapping
        By name.

    Returns
    -------
    xarray.DataTree
        The root's rows are over `part`.

    Raises
    ------
    InputError
        If there is none, or a name is empty or holds a "/".
    """
    if not results or any("/" in name or not name for name in results):
        raise InputError("give at least one result, under names that hold no '/'")
    checks = list(results.values())
    verdicts = [result.attrs["verdict"] for result in checks]
    verdict = next(v for v in ("fail", "inconclusive", "pass") if v in verdicts)
    deciding = [name for name, v in zip(results, verdicts, strict=True) if v == verdict]
    named = "" if verdict == "pass" else f" ({', '.join(deciding)})"
    root = xr.Dataset(
        {
            "part_verdict": ("part", np.array(verdicts, object)),
            "smallest_p_value": ("part", [r.p_value.values.min(initial=1.0) for r in checks]),
            "largest_effect_size": (
                "part",
                [np.abs(r.effect_size.values).max(initial=0.0) for r in checks],
            ),
        },
        coords={"part": np.array(list(results), object)},
    )
    root = stamp(
        root,
        check="all checks",
        seed=checks[0].attrs["seed"],
        subject=checks[0].attrs["subject"],
        verdict=verdict,
        reason=f"{verdict} in {len(deciding)} of {len(checks)}{named}",
        false_alarm_rate=min(1.0, sum(result.attrs["false_alarm_rate"] for result in checks)),
    )
    return xr.DataTree.from_dict({"/": root, **results})


def describe_result(result: xr.Dataset | xr.DataTree) -> str:
    """The verdict in words: a line for a check, or for each check of a tree and then the whole."""
    parts = result.children.items() if isinstance(result, xr.DataTree) else ()
    lines = [f"{part.attrs['verdict'].upper()}  {n}: {part.attrs['reason']}" for n, part in parts]
    facts = result.attrs
    if facts.get("skipped"):
        lines.append(f"SKIPPED  {facts['skipped']}")
    lines.append(
        f"{facts['verdict'].upper()}  {facts['check']} of {facts['subject']}: {facts['reason']} "
        f"[false-alarm rate at most {facts['false_alarm_rate']:.2g}, seed {facts['seed']}]"
    )
    return "\n".join(lines)


def save_result(result: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write a result as compressed netCDF. An existing file is replaced whole or not at all.

    Raises
    ------
    InputError
        If it is no check's result, or the folder does not exist.
    """
    check_stamp(result, FORMAT, VERSION)
    tree = result if isinstance(result, xr.DataTree) else xr.DataTree(result)
    # Compression has a fixed cost of a few kilobytes for each variable.
    encoding = {
        node.path: {
            name: {"zlib": True}
            for name, variable in node.data_vars.items()
            if variable.dtype.kind in "iuf" and variable.nbytes > 8000
        }
        for node in tree.subtree
    }
    write_netcdf(path, tree.map_over_datasets(xr.Dataset.drop_encoding), encoding)


def load_result(path: PathLike, part: str | None = None) -> xr.Dataset:
    """Read a stored result.

    Parameters
    ----------
    path : str or os.PathLike
    part : str, optional
        Of a tree, the check with this name. By default, the summary.

    Raises
    ------
    InputError
        If the file cannot be read, has another format or a newer version, or has no such part.
    """
    with open_netcdf(path, "result") as tree:
        check_stamp(tree, FORMAT, VERSION)
        if part is not None and part not in tree.children:
            raise InputError(f"it has no part {part!r}, only {list(tree.children)}")
        node = tree if part is None else tree.children[part]
        return node.to_dataset(inherit=False).load()


_MOST_QUANTITIES = 12


@dataclass(frozen=True, repr=False, eq=False)
class ShownResult:
    result: xr.Dataset | xr.DataTree

    def __repr__(self) -> str:
        return describe_result(self.result)

    def _repr_html_(self) -> str:
        return _html.standalone(result_html(self.result))


def show_result(result: xr.Dataset | xr.DataTree) -> ShownResult:
    """The verdict and the quantities most off, as a notebook shows them; elsewhere, as text.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        That of any check.

    Returns
    -------
    ShownResult
        To be left last in a cell, or printed.

    Raises
    ------
    InputError
        If it is no check's result.
    """
    facts = getattr(result, "attrs", {})
    if facts.get("format") != FORMAT or "verdict" not in facts:
        raise InputError("expected the result of a check, with a verdict")
    return ShownResult(result)


def result_html(result: xr.Dataset | xr.DataTree) -> _html.Html:
    facts = result.attrs
    parts = result.children.items() if isinstance(result, xr.DataTree) else ()
    conditions = f"False-alarm rate at most {facts['false_alarm_rate']:.2g}, seed {facts['seed']}."
    return _html.join(
        [
            _html.tag("p", _verdict(result, facts["check"], f" of {facts['subject']}")),
            *(_html.details(_verdict(part, name), _quantities(part)) for name, part in parts),
            _html.details("Quantities", _quantities(result)) if "p_value" in result else None,
            _html.tag("p", f"Skipped: {facts['skipped']}.") if facts.get("skipped") else None,
            _html.tag("p", _html.tag("small", f"{conditions} {facts['versions']}")),
        ]
    )


def _verdict(result: xr.Dataset | xr.DataTree, name: str, subject: str = "") -> _html.Html:
    verdict, reason = result.attrs["verdict"], result.attrs["reason"]
    badge = _html.tag("span", verdict.upper(), kind=f"verdict {verdict}")
    return _html.join([badge, " ", _html.tag("strong", name), f"{subject}: {reason}"])


def _quantities(result: xr.Dataset | xr.DataTree) -> _html.Html | None:
    if "p_value" not in result:
        return None
    names, p, effect = (np.asarray(result[name]) for name in ("quantity", "p_value", "effect_size"))
    off = np.where(p <= result.attrs["false_alarm_rate"], "off", "")
    columns = {"quantity": names, "effect": effect, "adjusted p": p}
    if "detectable" in result:  # A stored result need not have it.
        shares = np.asarray(result["relative"]) if "relative" in result else np.zeros(len(p))
        reach = zip(np.asarray(result["detectable"]), shares, strict=True)
        columns["detectable"] = np.array([format(x, ".1%" if s else ".2g") for x, s in reach])
    frame = pd.DataFrame(columns | {"": off}).iloc[np.lexsort([-np.abs(effect), p])]
    table = _html.table(frame, _MOST_QUANTITIES)
    measure = result.attrs.get("effect_measure")
    return _html.join([_html.tag("p", f"The effect is the {measure}.") if measure else None, table])
