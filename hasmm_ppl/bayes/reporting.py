"""The diagnostics in plain words, and the comparison of posteriors by LOO."""

import math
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
MAX_MESH_SPREAD = 0.1


class Finding(NamedTuple):
    fine: bool
    fact: str
    advice: str


def report(tree: Any) -> str:
    """One line for each diagnostic, and advice on those that fail.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.

    Raises
    ------
    InputError
        If it has no diagnostics.
    """
    tree = as_posterior(tree)
    results = list(findings(tree))
    sizes, failed = part_of(tree, "posterior").sizes, sum(not finding.fine for finding in results)
    lines = [
        f"{sizes['chain']} x {sizes['draw']} draws for {diagnostics_of(tree).sizes['episode']} "
        f"episodes, by the {tree.attrs['route']} route: "
        + (f"{failed} of {len(results)} diagnostics need attention." if failed else "no problems.")
    ]
    for fine, fact, advice in results:
        lines.append(f"  ok     {fact}." if fine else f"  CHECK  {fact}. {advice}.")
    return "\n".join(lines)


def findings(tree: xr.DataTree) -> Iterator[Finding]:
    d, good_k = diagnostics_of(tree), _good_k(tree)
    if tree.attrs.get("stopped") == "interrupted":
        yield Finding(False, "Sampling was interrupted", "These are the draws that had been made")
    if "approximation_k" in d:
        k = float(d["approximation_k"])
        yield Finding(
            k <= good_k,
            f"The importance ratios of posterior to Gaussian have a Pareto k of {k:.2f}",
            f"Above {good_k:.2f} the approximation is only rough: use the marginal route",
        )
    else:
        yield from _of_chains(d, part_of(tree, "posterior").sizes["chain"])
        yield from _of_steps(d, part_of(tree, "sample_stats"), tree.attrs)
        yield from _of_the_run(tree.attrs)
    totals = d["mesh_error"].values.sum(axis=1)
    spread = totals.std(ddof=1) if np.isfinite(totals).all() else np.inf
    yield Finding(
        spread <= MAX_MESH_SPREAD,
        f"At {d.sizes['probe']} draws the fixed mesh was off by at most "
        f"{np.abs(d['mesh_error'].values).max():.1e} in an episode's log-likelihood, and the "
        f"cohort's total error varied by {spread:.1e}"
        if d["mesh_error"].values.any()
        else f"At {d.sizes['probe']} draws the likelihood had no mesh error",
        f"Build the model with a tol below {tree.attrs['tol']:g}",
    )
    influential = d["episode"].values[~(d["pareto_k"].values <= good_k)]
    yield Finding(
        not len(influential),
        f"Leave-one-out log density {float(d['elpd_loo'].sum()):.1f}; Pareto k is at most "
        f"{d['pareto_k'].values.max():.2f}",
        f"Above {good_k:.2f} it is unreliable, as for {len(influential)} of the episodes: "
        + ", ".join(map(str, influential[:5]))
        + (" and more" if len(influential) > 5 else ""),
    )


def _good_k(tree: xr.DataTree) -> float:
    """The largest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
    sizes = part_of(tree, "posterior").sizes
    return min(1 - 1 / math.log10(max(sizes["chain"] * sizes["draw"], 10)), 0.7)


def _of_the_run(attrs: Mapping[Any, Any]) -> Iterator[Finding]:
    if attrs.get("modes", 1) > 1:
        yield Finding(
            False,
            f"The posterior has {attrs['modes']} substantial modes; chains were started in "
            + ("each" if attrs["modes"] <= attrs["chains"] else "the heaviest"),
            "Unless R-hat is fine, the draws do not weigh the modes: look at each chain alone",
        )
    if attrs.get("stopped") in ("enough", "limit"):
        yield Finding(
            attrs["stopped"] == "enough",
            f"The chains stopped at {attrs['draws']} draws, which was "
            + ("enough" if attrs["stopped"] == "enough" else "the limit"),
            "Ask for a number of draws, or for `thin`",
        )


def _of_chains(d: xr.Dataset, chains: int) -> Iterator[Finding]:
    def worst(name: str, sign: int) -> tuple[float, str]:
        at = int(np.argmax(sign * d[name].values))  # A NaN counts as the worst.
        return float(d[name][at]), str(d["quantity"].values[at])

    r_hat, where = worst("r_hat", 1)
    if chains == 1:
        yield Finding(False, "One chain has none to be compared with", "Run two or more")
    else:
        yield Finding(
            r_hat <= MAX_R_HAT,
            f"R-hat is at most {r_hat:.3f}, for {where}",
            f"Above {MAX_R_HAT} the chains disagree: draw more, or try fewer states",
        )
    for part in ("bulk", "tail"):
        ess, where = worst(f"ess_{part}", -1)
        yield Finding(
            ess >= MIN_ESS,
            f"The {part} effective sample size is at least {ess:.0f}, for {where}",
            f"Below {MIN_ESS}, {'means' if part == 'bulk' else 'intervals'} are noisy: draw more",
        )


def _of_steps(d: xr.Dataset, statistics: xr.Dataset, attrs: Mapping[Any, Any]) -> Iterator[Finding]:
    # Posteriors of version 1 can hold draws of a Metropolis step, with made-up statistics.
    depth = statistics.get("tree_depth") if attrs["version"] == 1 else None
    if depth is not None and not (depth > 0).all():
        yield Finding(
            False,
            f"NUTS made {int((depth > 0).sum())} of the {depth.size} draws, of which "
            f"{int(d['divergences'].sum())} diverged; the others could not have",
            "Divergences and BFMI say little about such a posterior: sample it again",
        )
        d = d.drop_vars(["divergences", "bfmi"], errors="ignore")
    if "divergences" in d:
        divergences = int(d["divergences"].sum())
        yield Finding(
            divergences == 0,
            f"{divergences or 'No'} draws diverged",
            "Part of the posterior may be missed: raise target_accept, or tighten the priors",
        )
    if "bfmi" in d:
        bfmi = float(d["bfmi"].values.min())
        yield Finding(
            bfmi >= MIN_BFMI,
            f"BFMI is at least {bfmi:.2f}",
            f"Below {MIN_BFMI} the chains explore the tails slowly: draw more, or tighten the "
            "priors",
        )
    if cut := int(np.sum(statistics.get("reached_max_treedepth", 0))):
        yield Finding(
            False,
            f"{cut} trajectories were cut short at the largest tree depth",
            "The chains move slowly: tune for longer, or reparameterise the model",
        )
    renamed = int(statistics["relabelled"].sum()) if "relabelled" in statistics else 0
    if renamed:
        yield Finding(True, f"{renamed} draws had switched labels, and were renamed", "")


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
        above the limit for so many draws, which is at most 0.7.

    Raises
    ------
    InputError
        If one has no diagnostics, or they differ in their cohorts, their clipping, which streams
        are discrete, or whether measurement is informative. They may differ in `log`. Or if more
        than one is a plain result of `pm.sample`.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), "Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC", Statistics and Computing 27.
    """
    if len(posteriors) < 2:
        raise InputError("compare takes a dictionary of two or more posteriors")
    if sum(map(is_plain_trace, posteriors.values())) > 1:
        raise InputError(
            "results of pm.sample do not say which model they are of: pass "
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
                f"{first!r} and {name!r} differ in {differing[0]}, so their likelihoods are of "
                "different things and cannot be ranked"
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
    """What settles the measure against which a model's likelihood is a density."""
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
