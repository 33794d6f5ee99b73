"""Descriptive statistics of a cohort."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hasmm_ppl import _html
from hasmm_ppl._names import counted, listing
from hasmm_ppl._types import Floats, Labels
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.validity import instant

_QUANTILES = {"min": 0, "1%": 0.01, "median": 0.5, "99%": 0.99, "max": 1}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CohortSummary:
    """The result of `Cohort.summary`: the numbers of episodes and observations, and four tables."""

    n_episodes: int
    n_observations: int
    time_unit: str | None
    outcomes: pd.DataFrame
    """The count, proportion and quantiles of end_time for each outcome, including "censored"."""
    episodes: pd.DataFrame
    """Quantiles of the number of observations, the first time and the gaps between observations."""
    streams: pd.DataFrame
    """Each stream's count, proportion missing, number of episodes with it, and quantiles."""
    covariates: pd.DataFrame
    """Each covariate's number of missing values, and its range or levels."""
    remarks: tuple[str, ...]
    """Features of the data that are worth checking."""
    notes: tuple[str, ...]
    """What the reader did."""

    def __repr__(self) -> str:
        parts = [self._sizes()]
        for title, table in self._tables().items():
            parts.append(f"{title}\n{table.to_string(float_format='{:.5g}'.format, na_rep='-')}")
        for title, lines in (("Remarks", self.remarks), ("What the reader did", self.notes)):
            if lines:
                parts.append("\n- ".join([title, *lines]))
        return "\n\n".join(parts)

    def _sizes(self) -> str:
        sizes = [counted(self.n_episodes, "episode"), counted(self.n_observations, "observation")]
        return ", ".join(sizes) + (f", times in {self.time_unit}" if self.time_unit else "")

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "Outcomes and their times": self.outcomes,
            "Episodes": self.episodes,
            "Streams": self.streams,
            "Covariates": self.covariates,
        }
        return {title: table for title, table in tables.items() if len(table)}


def summarise(cohort: Cohort) -> CohortSummary:
    episode, counts = cohort.episode_of_observation, np.diff(cohort.offsets)
    ending = np.array([name or "censored" for name in cohort.outcome])
    outcomes = {
        str(name): {"episodes": count, "share": round(count / len(cohort), 3)}
        | _quantiles(cohort.end_time[ending == name])
        for name, count in zip(*np.unique(ending, return_counts=True), strict=True)
    }
    episodes = {
        "observations": _quantiles(counts.astype(float)),
        "first time": _quantiles(cohort.times[cohort.offsets[:-1][counts > 0]]),
        "gap": _quantiles(np.diff(cohort.times)[np.diff(episode) == 0]),
    }
    streams = {}
    for name, column in zip(cohort.streams, cohort.values.T, strict=True):
        seen = ~np.isnan(column)
        streams[name] = {
            "readings": seen.sum(),
            "missing": round(1 - seen.sum() / max(len(seen), 1), 3),
            "episodes": len(np.unique(episode[seen])),
        } | _quantiles(column[seen & (name not in cohort.levels)])
    covariates = {name: _describe(column) for name, column in cohort.covariates.items()}
    return CohortSummary(
        n_episodes=len(cohort),
        n_observations=cohort.n_observations,
        time_unit=cohort.time_unit,
        outcomes=_frame(outcomes),
        episodes=_frame(episodes),
        streams=_frame(streams),
        covariates=_frame(covariates),
        remarks=_remarks(cohort, streams),
        notes=cohort.notes,
    )


def _frame(rows: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index")


def _quantiles(values: Floats) -> dict[str, Any]:
    if not len(values):
        return dict.fromkeys(_QUANTILES, np.nan)
    return dict(zip(_QUANTILES, np.quantile(values, list(_QUANTILES.values())), strict=True))


def _describe(column: Labels) -> dict[str, Any]:
    present = column[~pd.isna(column)]
    if column.dtype.kind in "iuf" and len(present):
        values = f"{present.min():.5g} to {present.max():.5g}, median {np.median(present):.5g}"
    else:
        levels = pd.Series(present).value_counts()
        values = listing((f"{level} {count}" for level, count in levels.items()), 4)
    return {"missing": len(column) - len(present), "values": values}


def _looks_like_codes(values: Floats) -> bool:
    return len(values) >= 20 and not (values % 1).any() and 1 < len(np.unique(values)) <= 5


def _remarks(cohort: Cohort, streams: dict[str, dict[str, Any]]) -> tuple[str, ...]:
    def has_outliers(s: dict[str, Any]) -> bool:
        return 0 < 5 * (s["99%"] - s["1%"]) < max(s["max"] - s["99%"], s["1%"] - s["min"])

    counts = {
        "episodes without observations": (np.diff(cohort.offsets) == 0).sum(),
        "observations without values": np.isnan(cohort.values).all(axis=1).sum()
        * bool(cohort.streams),
        "observations with a known state": len(cohort.known_states),
        "observations that are timed exactly": cohort.exact.sum(),
        "episodes whose measurements stop early": (cohort.observed_until < cohort.end_time).sum(),
        "episodes of length 0 that have an outcome": instant(cohort).sum(),
        "episodes with delayed entry": (cohort.entry_time > 0).sum(),
        "outcomes known only to an interval": (cohort.ended_after < cohort.end_time).sum(),
    }
    names = {
        "never measured": [name for name, s in streams.items() if not s["readings"]],
        "constant": [name for name, s in streams.items() if s["min"] == s["max"]],
        "with a few whole values, like a code": [
            name
            for name, column in zip(cohort.streams, cohort.values.T, strict=True)
            if name not in cohort.levels and _looks_like_codes(column[~np.isnan(column)])
        ],
        "with extreme outliers": [name for name, s in streams.items() if has_outliers(s)],
    }
    return (
        *(f"{what}: {count:,}" for what, count in counts.items() if count),
        *(f"streams {what}: {listing(which, 40)}" for what, which in names.items() if which),
        *(f"levels of {k}: {_describe(cohort.readings(k))['values']}" for k in cohort.levels),
    )


def cohort_html(cohort: Cohort) -> _html.Html:
    summary = summarise(cohort)
    tables = [
        _html.details(title, _html.table(table.reset_index(names="")), unfolded=len(table) <= 5)
        for title, table in summary._tables().items()
    ]
    remarks = [*summary.remarks, *(f"note: {note}" for note in summary.notes)]
    headline = _html.headline("Cohort", f" of {summary._sizes()}")
    return _html.join([headline, *tables, _html.bullets(remarks)])
