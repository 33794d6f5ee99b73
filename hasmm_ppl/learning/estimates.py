"""A fit's estimates as tables, in text and in HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hasmm_ppl import _html
from hasmm_ppl.model import HASMM, Covariate
from hasmm_ppl.model.parameters import EFFECT_KINDS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The tables of `Fit.summary`. Quantities that cannot vary, such as fixed ones, are omitted."""

    baseline: "pd.DataFrame"
    """The rows of `Fit.intervals` that are not effects, at the covariates' reference values."""
    effects: "pd.DataFrame"
    """The effects, each with its exponential `ratio`, that ratio's limits, and Wald's `z` and `p`.

    An effect on a mean has no ratio. An effect with profile-likelihood limits has no test.
    """
    level: float
    """The confidence level of the intervals."""
    facts: tuple[str, ...]
    """The lines that describe the fit."""
    reference: str
    """A sentence on the covariates' reference values, if there are any."""

    @classmethod
    def of(
        cls, model: HASMM, intervals: "pd.DataFrame", level: float, facts: list[str]
    ) -> "Estimates":
        """Build the tables from the result of `Fit.intervals`.

        :meta private:
        """
        from scipy.special import ndtr, ndtri

        table = intervals[intervals["standard_error"] != 0]
        field = table.index.str.partition("[", expand=False).str[0]
        is_effect = field.isin([kind.name for kind in EFFECT_KINDS.values()])
        effects = table[is_effect].copy()
        estimate, error, lower, upper = effects.to_numpy().T
        with np.errstate(all="ignore"):
            ratios = np.where(field[is_effect] == "mean_effect", np.nan, [estimate, lower, upper])
            effects[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(ratios).T
            is_normal = np.isclose(upper - lower, 2 * ndtri((1 + level) / 2) * error, 1e-2, 0)
            effects["z"] = np.where(is_normal & np.isfinite(error), estimate / error, np.nan)
        effects["p"] = 2 * ndtr(-np.abs(effects["z"]))
        references = list(map(_reference, model.covariates))
        reference = f"Baseline values are for {', '.join(references)}." * bool(references)
        return cls(table[~is_effect], effects, level, tuple(facts), reference)

    def __repr__(self) -> str:
        return "\n".join([*self.facts, "", self._text_tables()])

    def _repr_html_(self) -> str:
        return _html.standalone(verdict_html(self.facts), self._html_tables())

    def _text_tables(self) -> str:
        tables = [table.to_string(float_format="{:.4g}".format) for table in self._tables()]
        return "\n\n".join(tables + [self.reference] * bool(self.reference))

    def _html_tables(self) -> _html.Html:
        tables = (table.reset_index(names="quantity") for table in self._tables())
        shown = [_html.table(table, len(table)) for table in tables]
        return _html.join([*shown, _html.tag("p", self.reference) if self.reference else None])

    def _tables(self) -> list["pd.DataFrame"]:
        """Where every effect has a ratio, only the ratios' limits are shown."""
        limits = {side: f"{side} {100 * self.level:g}%" for side in ("lower", "upper")}
        headings = limits | {"standard_error": "se"}
        effects = self.effects.rename(columns={"estimate": "coef", "ratio": "exp(coef)"})
        effects = effects.replace({"p": {0.0: "<1e-300"}})
        if effects.index.str.startswith("mean_effect").any():
            effects = effects.drop(columns=["ratio_lower", "ratio_upper"])
        else:
            effects = effects.drop(columns=list(limits))
        headings |= {f"ratio_{side}": heading for side, heading in limits.items()}
        tables = (table.rename(columns=headings) for table in (self.baseline, effects))
        return [table.rename_axis(None) for table in tables if len(table)]


def verdict_html(lines: Sequence[str]) -> _html.Html:
    """The lines that describe a fit, as a headline and a list."""
    headline = _html.headline("Fit", lines[0].removeprefix("Fit"))
    return _html.join([headline, _html.bullets(line.strip() for line in lines[1:])])


def _reference(covariate: Covariate) -> str:
    if covariate.cuts:
        return f"times below {covariate.cuts[0]:g}"
    value = covariate.levels[0] if covariate.levels else f"{covariate.centre:.4g}"
    return f"{covariate.name} = {value}"
