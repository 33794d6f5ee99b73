"""Reading a posterior's diagnostics, and comparing posteriors by LOO."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl.bayes.diagnosing import FEWEST_DRAWS
from hasmm_ppl.bayes.result import (
    as_posterior,
    check_posterior,
    is_plain_trace,
    observed_cohort,
    same_cohort,
    start_of,
)
from hasmm_ppl.errors import InputError


def diagnostics_of(tree: xr.DataTree) -> xr.Dataset:
    check_posterior(tree)
    if "diagnostics" not in tree.children:
        raise InputError(
            f"this posterior has no diagnostics: they need diagnose=True, and {FEWEST_DRAWS} draws"
        )
    return tree["diagnostics"].to_dataset()


def compare(posteriors: Mapping[str, Any]) -> pd.DataFrame:
    """Rank models of one cohort by PSIS-LOO over episodes, the best first.

    Parameters
    ----------
    posteriors : mapping
        Two or more, by name.

    Returns
    -------
    pandas.DataFrame
        A row for each. `elpd_loo` is the expected log density of the cohort's episodes, each held
        out in turn, and `se` its standard error. `difference` is its shortfall from the best, and
        is clear when over twice `difference_se`. `unreliable` counts the episodes whose Pareto k is
        above 0.7.

    Raises
    ------
    InputError
        If one has no diagnostics, or they differ in their cohorts, their transforms, or in whether
        measurement is informative.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), "Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC", Statistics and Computing 27.
    """
    if len(posteriors) < 2:
        raise InputError("compare takes a dictionary of two or more posteriors")
    if sum(map(is_plain_trace, posteriors.values())) > 1:
        warnings.warn(
            "these results of pm.sample are all taken to be of the model in context; if their "
            "models differ, pass bayes.from_pymc(trace, model) for each",
            stacklevel=2,
        )
    posteriors = {name: as_posterior(tree) for name, tree in posteriors.items()}
    found = {name: diagnostics_of(tree) for name, tree in posteriors.items()}
    first, *others = posteriors
    data = {name: observed_cohort(tree) for name, tree in posteriors.items()}
    for name in others:
        if not same_cohort(data[name], data[first]):
            raise InputError(f"{first!r} and {name!r} were not fitted to the same cohort")
        if _density_of(posteriors[name]) != _density_of(posteriors[first]):
            raise InputError(
                f"{first!r} and {name!r} differ in their transforms or in whether measurement is "
                "informative, so their densities are of different things"
            )
    elpd = pd.DataFrame({name: diagnostics["elpd_loo"] for name, diagnostics in found.items()})
    shortfall = elpd.rsub(elpd[elpd.sum().idxmax()], axis=0)
    table = {
        "elpd_loo": elpd.sum(),
        "se": np.sqrt(len(elpd) * elpd.var()),
        "difference": shortfall.sum(),
        "difference_se": np.sqrt(len(elpd) * shortfall.var()),
        "unreliable": {name: int((~(d["pareto_k"] <= 0.7)).sum()) for name, d in found.items()},
    }
    return pd.DataFrame(table).sort_values("difference")


def _density_of(tree: xr.DataTree) -> tuple[Any, ...]:
    start = start_of(tree)
    return dict(start.transforms), start.informative
