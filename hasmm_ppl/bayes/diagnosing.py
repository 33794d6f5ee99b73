"""The diagnostics of draws from any sampler."""

import itertools
import math
import warnings
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes import versions
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import SAMPLE

MESH_PROBES = 8
FEWEST_DRAWS = 50
MAX_R_HAT, MIN_ESS = 1.01, 400


def evenly(total: int, wanted: int) -> list[int]:
    """At most `wanted` evenly spaced positions below `total`."""
    count = min(total, wanted)
    return [k * total // count for k in range(count)]


def diagnose(tree: xr.DataTree, density: LogPosterior, x: Floats) -> xr.Dataset:
    """Diagnostics of the (chains, draws, size) draws in `tree`."""
    statistics = tree["sample_stats"].to_dataset()
    coords = {"episode": tree["log_likelihood"]["episode"].values}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The report gives the same warnings.
        variables: dict[str, Any] = {"mesh_error": _mesh_error(density, np.concatenate(x))}
        if "lq" in statistics:
            ratios = (statistics["lp"] - statistics["lq"]).values.ravel()
            possible = np.isfinite(ratios)
            variables["approximation_k"] = versions.smoothed(ratios[possible])[1]
            [log_likelihood] = tree["log_likelihood"].data_vars.values()
            by_episode = np.concatenate(log_likelihood.values)[possible].T
            elpd, pareto_k = _approximate_leave_one_out(by_episode, ratios[possible])
        else:
            coords["quantity"], mixing = _mixing(tree["posterior"].to_dataset())
            variables |= {name: ("quantity", values) for name, values in mixing.items()}
            variables |= _of_hamiltonian_steps(statistics)
            elpd, pareto_k = _leave_one_out(tree)
    variables |= {"elpd_loo": ("episode", elpd), "pareto_k": ("episode", pareto_k)}
    return xr.Dataset(variables, coords)


def is_enough(posterior: xr.Dataset) -> bool:
    """Whether every quantity meets the targets for ESS and R-hat. A single chain has no R-hat."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, mixing = _mixing(posterior)
    agree = posterior.sizes["chain"] == 1 or mixing["r_hat"].max() <= MAX_R_HAT
    return bool(agree and np.minimum(mixing["ess_bulk"], mixing["ess_tail"]).min() >= MIN_ESS)


def _of_hamiltonian_steps(statistics: xr.Dataset) -> dict[str, Any]:
    """BFMI and divergences by chain. Other samplers, such as Metropolis, have neither."""
    variables: dict[str, Any] = {}
    if "energy" in statistics and statistics["energy"].dims == SAMPLE:
        # BFMI is about one step's change in energy, which thinned draws would overstate.
        energy = statistics.get("step_energy", statistics["energy"]).values
        energy = energy.reshape(len(energy), -1)
        variables["bfmi"] = (
            "chain",
            (np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1),
        )
    if "diverging" in statistics:
        diverging = statistics["diverging"]
        variables["divergences"] = diverging.sum([dim for dim in diverging.dims if dim != "chain"])
    return variables


def _leave_one_out(tree: xr.DataTree) -> tuple[Floats, Floats]:
    """Each episode's PSIS-LOO log density and Pareto k.

    If an episode's largest weights are equal, there is no tail to smooth, and it keeps them. That
    happens if it is uninformative about the free variables, or if they are discrete.
    """
    [log_likelihood] = tree["log_likelihood"].data_vars.values()
    log_weight = np.sort(-np.concatenate(log_likelihood.values), axis=0)  # (draws, E)
    elpd = np.log(len(log_weight)) - np.logaddexp.reduce(log_weight)
    pareto_k = np.where(np.isfinite(elpd), 0.0, np.inf)
    varies = np.isfinite(elpd) & (np.ptp(log_weight[-math.isqrt(len(log_weight)) :], axis=0) > 1e-9)
    if varies.any():
        groups = {"posterior": tree["posterior"].to_dataset()}
        groups["log_likelihood"] = log_likelihood[..., varies].to_dataset()
        elpd[varies], pareto_k[varies] = versions.pointwise_loo(xr.DataTree.from_dict(groups))
    return elpd, pareto_k


def _approximate_leave_one_out(log_likelihood: Floats, log_ratios: Floats) -> Floats:
    """LOO from (E, draws) draws of an approximation, corrected as in Magnusson et al. (2019)."""
    results = []
    for values in log_likelihood:
        log_weights, pareto_k = versions.smoothed(log_ratios - values)
        results.append((np.logaddexp.reduce(log_weights + values), pareto_k))
    return np.transpose(results)


def _mixing(posterior: xr.Dataset) -> tuple[Any, dict[str, Floats]]:
    """The names of all scalar quantities that vary, and how well each has mixed."""
    names = []
    for name, variable in posterior.items():
        for labels in itertools.product(*(variable[dim].values for dim in variable.dims[2:])):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
    values = np.concatenate([v.values.reshape(*v.shape[:2], -1) for v in posterior.values()], 2)
    varies = np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))
    varies |= not varies.any()  # Chains that never moved must not pass by having no quantities.
    draws = xr.Dataset({"x": (("chain", "draw", "quantity"), values[..., varies])})
    measures = {
        "r_hat": az.rhat(draws) if len(values) > 1 else np.nan * draws.mean(SAMPLE),
        "ess_bulk": az.ess(draws, method="bulk"),
        "ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": az.mcse(draws, method="mean"),
    }
    return np.array(names)[varies], {
        name: measure["x"].values for name, measure in measures.items()
    }


def _mesh_error(density: LogPosterior, x: Floats) -> xr.DataArray:
    """At a few draws, each episode's log-likelihood on the fixed mesh minus its refined value."""
    errors = [
        density.log_likelihoods(draw)
        - density.likelihood.refined(density.models(draw), density.workers)
        for draw in x[evenly(len(x), MESH_PROBES)]
    ]
    return xr.DataArray(np.array(errors), dims=("probe", "episode"))
