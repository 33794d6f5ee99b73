"""A fit's estimates as tables, in text and in HTML."""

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
    """What `Fit.summary` returns. Quantities that cannot vary, such as fixed ones, are left out."""

    baseline: "pd.DataFrame"
    """The rows of `Fit.intervals` that are not effects, at the covariates' reference values."""
    effects: "pd.DataFrame"
    """Those that are, with the exponential `ratio` and its limits, and Wald's `z` and `p` for 0.

    An effect on a mean has no ratio. One whose limits come from a profile has no test.
    """
    level: float
    """The intervals' coverage."""
    facts: tuple[str, ...]
    """How the fit went."""
    reference: str
    """A sentence on the covariates' reference values, if there are any."""

    @classmethod
    def of(
        cls, model: HASMM, intervals: "pd.DataFrame", level: float, facts: list[str]
    ) -> "Estimates":
        """From `Fit.intervals`.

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
        ending, *facts = self.facts
        return _html.standalone(
            _html.headline("Fit", ending.removeprefix("Fit")),
            _html.bullets(fact.strip() for fact in facts),
            self._html_tables(),
        )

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
        if effects.index.str.startswith("mean_effect").any():
            effects = effects.drop(columns=["ratio_lower", "ratio_upper"])
        else:
            effects = effects.drop(columns=list(limits))
        headings |= {f"ratio_{side}": heading for side, heading in limits.items()}
        tables = (table.rename(columns=headings) for table in (self.baseline, effects))
        return [table.rename_axis(None) for table in tables if len(table)]


def _reference(covariate: Covariate) -> str:
    if covariate.cuts:
        return f"times below {covariate.cuts[0]:g}"
    value = covariate.levels[0] if covariate.levels else f"{covariate.centre:.4g}"
    return f"{covariate.name} = {value}"
