"""The wording of a verdict: its sentences, and its table of quantities.

A result's `reason` has one sentence on each line. The first states the result, and the others give
reservations, the power of a check that passed, and advice.
"""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hasmm_ppl._names import counted, listing

Result = xr.Dataset | xr.DataTree

# The clauses of a reason in version 1 that only summarise the result's table.
_SUMMARY = re.compile(
    r"\d+ of \d+ quantities off|none of \d+ quantities|the one quantity|it would have caught"
    r"|it is too small|(pass|fail|inconclusive) in \d+ of"
)


class Flaw(IntEnum):
    """Why a path is impossible. Replications store the number."""

    LENGTH, FIRST_STATE, TRANSITION, OUTCOME, INSTANT, OTHER = range(6)


_FLAWS = {
    Flaw.LENGTH: "its durations do not add up to the episode's end_time",
    Flaw.FIRST_STATE: "its first state has the initial probability 0",
    Flaw.TRANSITION: "it makes a transition that the model does not allow",
    Flaw.OUTCOME: "its last state is not the episode's outcome (an instant one has the duration 0)",
    Flaw.INSTANT: "it spends time in an instant state",
    Flaw.OTHER: "it contradicts the data, such as a known state or censoring, or has the density 0",
}


def impossible_sentences(count: int, flaws: ArrayLike) -> list[str]:
    """How many paths were impossible, and each `Flaw` that was seen."""
    seen = [words for flaw, words in _FLAWS.items() if np.isin(flaw, flaws)]
    causes = [f"A path is impossible because {words}." for words in seen]
    return [f"The sampler drew {counted(count, 'impossible path')}.", *causes] if count else []


def explain(result: Result, doubts: Sequence[str] = ()) -> list[str]:
    """The sentences that explain the verdict on a table of tests, or on a tree of checks."""
    verdict, notes = result.attrs["verdict"], [_sentence(doubt) for doubt in doubts]
    if "part_verdict" in result:
        parts = np.asarray(result["part"])
        deciding = parts[np.asarray(result["part_verdict"]) == verdict]
        if verdict == "pass":
            return [f"All {len(parts)} checks passed." if len(parts) > 1 else "The check passed."]
        outcome = "failed" if verdict == "fail" else "ended inconclusively"
        return [
            f"{len(deciding)} of {counted(len(parts), 'check')} {outcome}: {listing(deciding)}."
        ]
    table = quantity_rows(result)
    count, deviating = len(table), int((table.result == "fail").sum())
    tested = f"{count} {'quantity' if count == 1 else 'quantities'}"
    if deviating:
        verb = "deviates:" if deviating == 1 else "deviate, most clearly"
        return [f"{deviating} of {tested} {verb} {table.quantity.iloc[0]!r}.", *notes]
    if verdict != "pass":
        return notes
    smallest = f"smallest adjusted p = {table['adjusted p'].iloc[0]}"
    return [f"No significant deviation in {tested} ({smallest}).", *_power(result)]


def sentences(result: Result) -> list[str]:
    """The lines of a result's reason. In version 1 it was one line of clauses."""
    if result.attrs["version"] > 1:
        return result.attrs["reason"].splitlines()
    clauses = result.attrs["reason"].split("; ")
    others = [clause for clause in clauses if not _SUMMARY.match(clause)]
    return list(map(_sentence, others)) if others == clauses else explain(result, others)


def with_advice(result: xr.Dataset, advice: str) -> xr.Dataset:
    """Add a sentence to the reason."""
    return result.assign_attrs(reason=f"{result.attrs['reason']}\n{advice}")


def quantity_rows(result: Result) -> pd.DataFrame:
    """A row of text for each quantity, with the clearest deviation first."""
    if "p_value" not in result:
        return pd.DataFrame()
    p, effect = np.asarray(result["p_value"]), np.asarray(result["effect_size"])
    relative = np.asarray(result["relative"]) if "relative" in result else np.zeros(len(p))
    columns = {
        "quantity": [str(name) for name in np.asarray(result["quantity"])],
        "effect": [f"{value:+.3g}" for value in effect],
        "adjusted p": [f"{value:.2g}" for value in p],
    }
    for heading, name, sign in [("as if", "as_if", "+"), ("detectable", "detectable", "")]:
        if name in result:
            pairs = zip(np.asarray(result[name]), relative, strict=True)
            columns[heading] = [size_in_words(size, bool(flag), sign) for size, flag in pairs]
    columns["result"] = [
        "fail" if value <= result.attrs["false_alarm_rate"] else "ok" for value in p
    ]
    return pd.DataFrame(columns).iloc[np.lexsort([-np.abs(effect), p])]


def legend(result: Result) -> list[str]:
    """Sentences that define the columns of a check's table."""
    measure = result.attrs.get("effect_measure")
    lines = [f"The effect is the {measure}."] if measure else []
    if "as_if" in result:
        lines.append("'As if' and 'detectable' are errors in the parameter.")
    if "p_value" in result and (result["p_value"] <= result.attrs["false_alarm_rate"]).any():
        lines.append("'Fail' marks the quantities off by more than random variation explains.")
    return lines


def size_in_words(size: float, relative: bool, sign: str = "") -> str:
    """A percentage if it is relative to a parameter, and otherwise two digits."""
    if not np.isfinite(size):
        return "-" if np.isnan(size) else "inf"
    if relative and abs(size) >= 1000:
        return f"{100 * size:{sign}.2g}%"
    return format(size, sign + (".1%" if relative else ".2g"))


def _power(result: Result) -> list[str]:
    """What a pass rules out. A score test is summarised by its relative errors."""
    if "detectable" not in result:
        return []
    sizes = np.asarray(result["detectable"])
    if relative := "relative" in result and bool(result["relative"].any()):
        sizes = sizes[np.asarray(result["relative"]) == 1]
    if not np.isfinite(sizes).any():
        return ["The check is too small to detect any error reliably."]
    least, median, most = (
        size_in_words(size, relative) for size in np.nanquantile(sizes, [0, 0.5, 1], method="lower")
    )
    subject = f"The smallest detectable {'error in a parameter' if relative else 'effect'}"
    if least == most:
        return [f"{subject} is {most}."]
    spread = f"ranges from {least} to {most}, with a median of {median}"
    return [f"{subject} {spread.replace('inf', 'infinity')}."]


def _sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].removesuffix('.')}."
