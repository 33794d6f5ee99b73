"""The report on a posterior's diagnostics, and the comparison of posteriors by LOO."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl.bayes.diagnosing import FEWEST_DRAWS, MAX_R_HAT, MIN_ESS
from hasmm_ppl.bayes.result import (
    as_posterior,
    check_posterior,
    is_plain_trace,
    observed_cohort,
    part_of,
    same_cohort,
    start_of,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import Transform

MIN_BFMI = 0.3
# An error that is the same at every draw cancels. One that varies by 0.1 misweights draws by 10%.
MAX_MESH_SD = 0.1


class Finding(NamedTuple):
    """A row of the report, with the advice to print if the diagnostic has not passed."""

    passed: bool
    diagnostic: str
    value: str
    limit: str = ""
    detail: str = ""
    advice: str = ""


def report(tree: Any) -> str:
    """A verdict in one line, a table of the diagnostics, and advice on each that says CHECK.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.

    Raises
    ------
    InputError
        If the posterior has no diagnostics.
    """
    tree = as_posterior(tree)
    results, sizes = list(findings(tree)), part_of(tree, "posterior").sizes
    advice = [finding.advice for finding in results if not finding.passed]
    verdict = f"{len(advice)} of {len(results)} diagnostics failed"
    run = f"{sizes['chain']} x {sizes['draw']} draws, {tree.attrs['route']} route"
    rows = [("result", *Finding._fields[1:-1])]
    rows += [("ok" if finding.passed else "CHECK", *finding[1:-1]) for finding in results]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    headline = f"{verdict if advice else 'All diagnostics passed'} ({run})."
    return "\n\n".join([headline, "\n".join(table), *(textwrap.fill(text, 100) for text in advice)])


def findings(tree: xr.DataTree) -> Iterator[Finding]:
    diagnostics, good_k = diagnostics_of(tree), _good_k(tree)
    yield from _of_the_run(tree.attrs)
    if "approximation_k" in diagnostics:
        k = float(diagnostics["approximation_k"])
        advice = "The Laplace approximation is poor. Use the marginal route."
        limit = f"<= {good_k:.2f}"
        yield Finding(k <= good_k, "Pareto k of the approximation", f"{k:.2f}", limit, "", advice)
    else:
        yield from _of_chains(diagnostics, part_of(tree, "posterior").sizes["chain"])
        yield from _of_steps(diagnostics, part_of(tree, "sample_stats"), tree.attrs["version"])
    errors = diagnostics["mesh_error"].values.round(10)  # A Markov model has only rounding error.
    sd = errors.sum(axis=1).std(ddof=1) if np.isfinite(errors).all() else np.inf
    yield Finding(
        sd <= MAX_MESH_SD,
        "SD of the mesh error",
        f"{sd:.2g}",
        f"<= {MAX_MESH_SD}",
        f"at most {np.abs(errors).max():.1e} in an episode" if errors.any() else "no mesh error",
        "The numerical error of the log-likelihood varies between draws. Build the model with a "
        f"tol below {tree.attrs['tol']:g}.",
    )
    influential = diagnostics["episode"].values[~(diagnostics["pareto_k"].values <= good_k)]
    yield Finding(
        not len(influential),
        "Largest Pareto k of LOO",
        f"{diagnostics['pareto_k'].values.max():.2f}",
        f"<= {good_k:.2f}",
        f"elpd_loo {float(diagnostics['elpd_loo'].sum()):.1f}",
        f"The leave-one-out estimate is unreliable for {len(influential)} of the episodes: "
        f"{', '.join(map(str, influential[:5]))}{' and more' * (len(influential) > 5)}. This "
        "affects the comparison of models by LOO, and not the accuracy of the draws.",
    )


def _good_k(tree: xr.DataTree) -> float:
    """The largest Pareto k that is reliable with this many draws (Vehtari et al. 2024)."""
    sizes = part_of(tree, "posterior").sizes
    return min(1 - 1 / math.log10(max(sizes["chain"] * sizes["draw"], 10)), 0.7)


def _of_the_run(attrs: Mapping[Any, Any]) -> Iterator[Finding]:
    advice = {
        "interrupted": "Sampling was interrupted, and these are the draws made until then.",
        "limit": "The chains reached their maximum length before they met the targets for R-hat "
        "and ESS. Give a larger number of draws, or use `thin`.",
    }
    if (stopped := attrs.get("stopped")) in advice:
        yield Finding(False, "Sampling stopped", stopped, advice=advice[stopped])
    if (modes := attrs.get("modes", 1)) > 1:
        yield Finding(
            False,
            "Modes found",
            str(modes),
            "1",
            advice=f"The posterior has {modes} substantial modes; chains were started in "
            f"{'each' if modes <= attrs['chains'] else 'the heaviest'}. Unless R-hat passes, the "
            "draws do not give the modes their true weights, so examine each chain separately.",
        )


def _of_chains(diagnostics: xr.Dataset, chains: int) -> Iterator[Finding]:
    def worst(name: str, sign: int) -> tuple[float, str]:
        at = int(np.argmax(sign * diagnostics[name].values))  # A NaN counts as the worst.
        return float(diagnostics[name][at]), str(diagnostics["quantity"].values[at])

    r_hat, quantity = worst("r_hat", 1)
    if chains == 1:
        yield Finding(False, "Chains", "1", ">= 2", advice="R-hat needs at least two chains.")
    else:
        advice = "The chains disagree. Take more draws, or try a simpler model."
        limit = f"<= {MAX_R_HAT}"
        yield Finding(r_hat <= MAX_R_HAT, "Largest R-hat", f"{r_hat:.3f}", limit, quantity, advice)
    for part, affected in (("bulk", "means"), ("tail", "intervals")):
        ess, quantity = worst(f"ess_{part}", -1)
        advice = f"The {part} ESS is too small for reliable posterior {affected}. Take more draws."
        name = f"Smallest {part} ESS"
        yield Finding(ess >= MIN_ESS, name, f"{ess:.0f}", f">= {MIN_ESS}", quantity, advice)


def _of_steps(diagnostics: xr.Dataset, statistics: xr.Dataset, version: int) -> Iterator[Finding]:
    # Posteriors of version 1 can hold draws of a Metropolis step, with placeholder statistics.
    depth = statistics.get("tree_depth") if version == 1 else None
    if depth is not None and not (depth > 0).all():
        yield Finding(
            False,
            "Draws made by NUTS",
            str(int((depth > 0).sum())),
            str(depth.size),
            f"{int(diagnostics['divergences'].sum())} of them diverged",
            "The other draws could not have diverged, so divergences and BFMI say little about "
            "this posterior. Sample it again.",
        )
        diagnostics = diagnostics.drop_vars(["divergences", "bfmi"], errors="ignore")
    if "divergences" in diagnostics:
        count = int(diagnostics["divergences"].sum())
        advice = (
            "Some trajectories diverged, so the chains may miss part of the posterior. Raise "
            "target_accept, or tighten the priors."
        )
        yield Finding(count == 0, "Divergences", str(count), "0", advice=advice)
    if "bfmi" in diagnostics:
        bfmi = float(diagnostics["bfmi"].values.min())
        advice = "The chains explore the tails slowly. Take more draws, or tighten the priors."
        limit = f">= {MIN_BFMI}"
        yield Finding(bfmi >= MIN_BFMI, "Smallest BFMI", f"{bfmi:.2f}", limit, advice=advice)
    if count := int(np.sum(statistics.get("reached_max_treedepth", 0))):
        advice = "Some trajectories were cut short. Tune for longer, or reparameterise the model."
        yield Finding(False, "Draws at the maximum tree depth", str(count), "0", advice=advice)
    if count := int(np.sum(statistics.get("relabelled", 0))):
        yield Finding(True, "Relabelled draws", str(count), detail="label switching was undone")


def diagnostics_of(tree: xr.DataTree) -> xr.Dataset:
    check_posterior(tree)
    if "diagnostics" not in tree.children:
        raise InputError(
            f"this posterior has no diagnostics: they need diagnose=True and {FEWEST_DRAWS} draws"
        )
    return tree["diagnostics"].to_dataset()


def compare(posteriors: Mapping[str, Any]) -> pd.DataFrame:
    """Rank models of one cohort by PSIS-LOO over episodes, the best first.

    Parameters
    ----------
    posteriors : mapping
        Two or more posteriors, by name.

    Returns
    -------
    pandas.DataFrame
        It has a row for each model. `elpd_loo` is the expected log density of the episodes, each
        left out in turn, and `se` is its standard error. `difference` is the shortfall from the
        best model, which is clear when it exceeds twice `difference_se`. `unreliable` counts the
        episodes whose Pareto k is above the limit for this many draws, which is at most 0.7.

    Raises
    ------
    InputError
        If a posterior has no diagnostics, or more than one is a plain result of `pm.sample`. Also
        if they differ in their cohorts, their clipping, which streams are discrete, or whether
        measurement is informative. They may differ in `log`.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), "Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC", Statistics and Computing 27.
    """
    if len(posteriors) < 2:
        raise InputError("compare takes a dictionary of two or more posteriors")
    if sum(map(is_plain_trace, posteriors.values())) > 1:
        raise InputError(
            "results of pm.sample do not say which model they come from; pass "
            "bayes.from_pymc(trace, model) for each"
        )
    posteriors = {name: as_posterior(tree) for name, tree in posteriors.items()}
    by_name = {name: diagnostics_of(tree) for name, tree in posteriors.items()}
    first, *others = posteriors
    data = {name: observed_cohort(tree) for name, tree in posteriors.items()}
    for name in others:
        if not same_cohort(data[name], data[first]):
            raise InputError(f"{first!r} and {name!r} were not fitted to the same cohort")
        one, other = _density_of(posteriors[first]), _density_of(posteriors[name])
        if differing := [what for what in one if one[what] != other[what]]:
            raise InputError(
                f"{first!r} and {name!r} differ in {differing[0]}, so their likelihoods are "
                "not comparable"
            )
    elpd = pd.DataFrame({name: diagnostics["elpd_loo"] for name, diagnostics in by_name.items()})
    shortfall = elpd.rsub(elpd[elpd.sum().idxmax()], axis=0)
    table = {
        "elpd_loo": elpd.sum(),
        "se": np.sqrt(len(elpd) * elpd.var()),
        "difference": shortfall.sum(),
        "difference_se": np.sqrt(len(elpd) * shortfall.var()),
        "unreliable": {
            name: int((~(d["pareto_k"] <= _good_k(posteriors[name]))).sum())
            for name, d in by_name.items()
        },
    }
    return pd.DataFrame(table).sort_values("difference")


def _density_of(tree: xr.DataTree) -> dict[str, Any]:
    """The settings that decide the measure with respect to which the likelihood is a density."""
    start = start_of(tree)
    transforms = [start.transforms.get(stream, Transform()) for stream in start.streams]
    discrete = {
        d for _, block, _ in start.each_block() if not block.continuous for d in block.streams
    }
    return {
        "their clipping": [(each.lower, each.upper) for each in transforms],
        "which streams have a probability and which a density": discrete,
        "whether measurement is informative": start.informative,
    }
