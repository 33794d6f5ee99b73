"""Choosing the number of states by BIC."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hasmm_ppl._arguments import check_count
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.fitting import fit
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.learning.specification import Specification, specified

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """Fits with several numbers of states, from `choose_n_states`."""

    fits: Mapping[int, Fit]
    """By number of states."""

    @property
    def best(self) -> Fit:
        """The fit with the lowest BIC."""
        return min(self.fits.values(), key=lambda result: result.bic)

    @property
    def table(self) -> "pd.DataFrame":
        """By `n_states`: `log_likelihood`, `n_parameters`, `bic` and `stop_reason`."""
        import pandas as pd

        columns = ["log_likelihood", "n_parameters", "bic", "stop_reason"]
        rows = [[getattr(result, name) for name in columns] for result in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="n_states"), columns)

    def __repr__(self) -> str:
        return f"BIC chooses {self.best.model.n_states} states\n{self.table}"


def choose_n_states(
    cohort: Cohort,
    candidates: Iterable[int],
    specification: Specification | None = None,
    **arguments: Any,
) -> Choice:
    """Fit each number of states, and compare the fits by BIC. Ctrl-C skips those left.

    Parameters
    ----------
    cohort : Cohort
    candidates : iterable of int
        Numbers of states, which count the absorbing ones.
    specification : Specification, optional
        The rest of the structure.
    **arguments
        Those of `fit`. Each fit has its own checkpoint: "fit.json" becomes "fit-3.json" and so on.

    Raises
    ------
    InputError
        If there is no candidate, or `start` or the objective "prognosis" is asked for.
    """
    if not isinstance(candidates, Iterable) or not (given := list(candidates)):
        raise InputError(f"candidates must list numbers of states, not {candidates!r}")
    if arguments.get("start") is not None or arguments.get("objective") == "prognosis":
        raise InputError("BIC compares fits of the likelihood from the default start")
    checkpoint, fits = arguments.pop("checkpoint", None), {}
    for n in sorted({check_count("a candidate", n) for n in given}):
        own = checkpoint and Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-{n}")
        fits[n] = fit(cohort, specified(specification, n_states=n), checkpoint=own, **arguments)
        if fits[n].stop_reason == "interrupted":
            break
    return Choice(fits)
