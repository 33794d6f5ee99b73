"""The result that every check returns: its text, its HTML and its netCDF file."""

import platform
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl import _html
from hasmm_ppl._arguments import check_count
from hasmm_ppl._files import check_stamp, open_netcdf, write_netcdf
from hasmm_ppl._types import PathLike
from hasmm_ppl._version import __version__
from hasmm_ppl.checks.verdicts import Result, explain, legend, quantity_rows, sentences
from hasmm_ppl.errors import InputError

FORMAT = "hasmm-check"
VERSION = 2
ROWS, WIDTH = 8, 96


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
    """Gather the results of several checks into a tree, whose root summarises them.

    The tree fails if any check fails, so its false-alarm rate is at most the sum of theirs.

    Parameters
    ----------
    results : mapping
        The result of each check, by name.

    Returns
    -------
    xarray.DataTree
        The root has a row for each check, along the dimension `part`.

    Raises
    ------
    InputError
        If there are no results, or a name is empty or contains a "/".
    """
    if not results or any("/" in name or not name for name in results):
        raise InputError("give at least one result, under names that do not contain '/'")
    checks = list(results.values())
    verdicts = [result.attrs["verdict"] for result in checks]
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
        verdict=next(v for v in ("fail", "inconclusive", "pass") if v in verdicts),
        false_alarm_rate=min(1.0, sum(result.attrs["false_alarm_rate"] for result in checks)),
    )
    root.attrs["reason"] = "\n".join(explain(root))
    return xr.DataTree.from_dict({"/": root, **results})


def save_result(result: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write a result as compressed netCDF. An existing file is replaced atomically.

    Raises
    ------
    InputError
        If `result` is not the result of a check, or the folder does not exist.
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
        If the file holds a tree, the name of the check to read. By default the summary is read.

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


def describe_result(result: xr.Dataset | xr.DataTree, rows: int = ROWS) -> str:
    """The verdict as text: the result in one line, a table of the quantities, and any advice.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        The result of any check. For a tree, each check follows the overall verdict.
    rows : int
        The largest number of quantities in a table. Those with the smallest p-values come first.

    Returns
    -------
    str
    """
    check_count("rows", rows, minimum=0)
    blocks = []
    for name, part in _parts(result):
        headline, *notes = sentences(part)
        lines = [f"{part.attrs['verdict'].upper()}  {name}: {headline}"]
        if rows and len(table := quantity_rows(part)):
            cells = [list(table), *table.values[:rows]]
            first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
            for label, *numbers in cells:
                lines.append("  ".join(["", label.ljust(first), *map(str.rjust, numbers, others)]))
            lines += [f"  ... and {len(table) - rows} more"] * (len(table) > rows)
            notes = [*legend(part), *notes]
        for note in notes:
            lines += [f"  {line}" for line in textwrap.wrap(note, WIDTH, break_on_hyphens=False)]
        blocks.append("\n".join(lines))
    return "\n\n".join([*blocks, "\n".join(_conditions(result))])


@dataclass(frozen=True, repr=False, eq=False)
class ShownResult:
    result: Result

    def __repr__(self) -> str:
        return describe_result(self.result)

    def _repr_html_(self) -> str:
        return _html.standalone(result_html(self.result))


def show_result(result: xr.Dataset | xr.DataTree) -> ShownResult:
    """Display what `describe_result` says, as HTML in a notebook and as text elsewhere.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        The result of any check.

    Returns
    -------
    ShownResult
        Leave it as the last expression of a cell, or print it.

    Raises
    ------
    InputError
        If `result` is not the result of a check.
    """
    _parts(result)
    return ShownResult(result)


def result_html(result: Result) -> _html.Html:
    """The verdict as HTML. In a tree, the checks that passed are folded."""
    blocks = []
    for name, part in _parts(result):
        verdict, (headline, *notes) = part.attrs["verdict"], sentences(part)
        badge = _html.tag("span", verdict.upper(), kind=f"verdict {verdict}")
        title = _html.join([badge, " ", _html.tag("strong", name), f": {headline}"])
        table = quantity_rows(part)
        body = [_html.table(table, ROWS)] if len(table) else []
        body += [_html.tag("p", note) for note in (*legend(part), *notes)]
        if part is result:
            blocks += [_html.tag("p", title), *body]
        else:
            blocks.append(_html.details(title, *body, unfolded=verdict != "pass"))
    conditions = " ".join([*_conditions(result), f"Versions: {result.attrs['versions']}."])
    return _html.join([*blocks, _html.tag("p", _html.tag("small", conditions))])


def _parts(result: Result) -> list[tuple[str, Result]]:
    """The result itself, and then each check of a tree, with their names."""
    attributes = getattr(result, "attrs", {})
    if attributes.get("format") != FORMAT or "verdict" not in attributes:
        raise InputError("expected the result of a check, with a verdict")
    children = result.children.items() if isinstance(result, xr.DataTree) else ()
    return [(attributes["check"], result), *children]


def _conditions(result: Result) -> list[str]:
    skipped, subject, rate, seed = map(
        result.attrs.get, ["skipped", "subject", "false_alarm_rate", "seed"]
    )
    tested = f"Tested {subject} with seed {seed}, at a false-alarm rate of at most {rate:.2g}."
    return [f"Skipped {skipped}.", tested] if skipped else [tested]
