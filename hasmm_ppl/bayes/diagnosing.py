"""A PyMC model at draws from any sampler, and the diagnostics of those draws."""

import itertools
import math
import threading
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.basic import conditional_logp
from pytensor.graph.replace import graph_replace

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes import versions
from hasmm_ppl.bayes.distribution import cohort_variable
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.likelihood import models_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

SAMPLE = ("chain", "draw")
_ONE_AT_A_TIME = threading.Lock()  # A PyTensor function keeps its work in shared storage.


class ModelAtDraws:
    """What `LogPosterior` tells about a draw, from the values of the free variables themselves.

    It needs no gradient and no unconstrained form, so the variables may be discrete. A draw x is an
    array of objects, one for each free variable.
    """

    workers = 1

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variable, self.likelihood, self._packed = cohort_variable(model)
        self._free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self._values = self._free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}

    def draws(self, posterior: xr.Dataset) -> np.ndarray:
        """(chains, draws, free variables) the x of each draw, if they can be of this model."""
        missing = [rv.name for rv in self._free if rv.name not in posterior]
        if missing:
            raise InputError(f"the draws lack {missing}: they are of another model, or a part")
        for dim, labels in self.model.coords.items():
            if labels and dim in posterior.coords and list(posterior[dim].values) != list(labels):
                raise InputError(f"the draws and the PyMC model differ in the labels of {dim!r}")
        x = np.empty([*(posterior.sizes[dim] for dim in SAMPLE), len(self._free)], object)
        for k, rv in enumerate(self._free):
            values = posterior[rv.name].transpose(*SAMPLE, ...).values.astype(rv.dtype)
            for chain, draw in np.ndindex(x.shape[:2]):
                x[chain, draw, k] = values[chain, draw]
        return x

    def rows(self, x: np.ndarray) -> Floats:
        """(groups, size) packed parameters."""
        return self._rows(*x)[0]

    def models(self, x: np.ndarray) -> list[HASMM]:
        """The HASMM of each group."""
        return models_of(self.likelihood.template, self.rows(x))

    def log_likelihoods(self, x: np.ndarray) -> Floats:
        """(E,) on the mesh that `pm.sample` has, which is the template's."""
        return self._log_likelihoods(*x)[0]

    def log_priors(self, posterior: xr.Dataset) -> xr.Dataset:
        """Each free variable's log prior at each draw, with no Jacobian, as PyMC defines it."""
        x = self.draws(posterior)
        with _ONE_AT_A_TIME:
            by_draw = [self._log_priors(*draw) for draw in np.concatenate(x)]
        variables = {}
        for rv, terms in zip(self._free, zip(*by_draw, strict=True), strict=True):
            values = np.reshape(terms, (*x.shape[:2], *terms[0].shape))
            # A joint density, such as a Dirichlet's, has no value along its last dimensions.
            variables[rv.name] = (
                posterior[rv.name].transpose(*SAMPLE, ...).dims[: values.ndim],
                values,
            )
        dataset = xr.Dataset(variables)
        return dataset.assign_coords({d: posterior[d] for d in dataset.dims if d in posterior})

    @cached_property
    def _rows(self) -> Callable[..., Any]:
        return self._compile(graph_replace([self._packed], self._values, strict=False))

    @cached_property
    def _log_likelihoods(self) -> Callable[..., Any]:
        return self._compile(self._log_densities([self.variable]))

    @cached_property
    def _log_priors(self) -> Callable[..., Any]:
        return self._compile(self._log_densities(self.model.free_RVs))

    def _log_densities(self, variables: list[Any]) -> list[Any]:
        # pm.compute_log_prior would do, but PyMC 5's refuses a model that has starting values.
        terms = conditional_logp(self._values)
        return [terms[self._values[rv]] for rv in variables]

    def _compile(self, outputs: Any) -> Callable[..., Any]:
        inputs = list(self._free.values())
        return pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def evenly(total: int, wanted: int) -> list[int]:
    """At most `wanted` evenly spaced positions below `total`."""
    count = min(total, wanted)
    return [k * total // count for k in range(count)]


MESH_PROBES = 8
FEWEST_DRAWS = 50
MAX_R_HAT, MIN_ESS = 1.01, 400


def diagnose(tree: xr.DataTree, density: LogPosterior | ModelAtDraws, x: Floats) -> xr.Dataset:
    """Diagnostics of the (chains, draws, size) draws in `tree`."""
    statistics = tree["sample_stats"].to_dataset()
    variables: dict[str, Any] = {"mesh_error": _mesh_error(density, x.reshape(-1, x.shape[2]))}
    coords = {"episode": tree["log_likelihood"]["episode"].values}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The report says the same, in this model's terms.
        if "lq" in statistics:
            ratios = (statistics["lp"] - statistics["lq"]).values.ravel()
            variables["approximation_k"] = versions.pareto_k(ratios[np.isfinite(ratios)])
        else:
            coords["quantity"], mixing = _mixing(tree["posterior"].to_dataset())
            variables |= {name: ("quantity", values) for name, values in mixing.items()}
            variables |= _of_hamiltonian_steps(statistics)
        elpd, pareto_k = _leave_one_out(tree)
    variables |= {"elpd_loo": ("episode", elpd), "pareto_k": ("episode", pareto_k)}
    return xr.Dataset(variables, coords)


def is_enough(posterior: xr.Dataset) -> bool:
    """Whether every quantity has mixed as `report` asks. A single chain has no R-hat."""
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
    """An episode whose largest weights are equal has no tail to smooth, and keeps its weights.

    That happens if it says nothing about the free variables, or they are discrete.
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


def _mixing(posterior: xr.Dataset) -> tuple[Any, dict[str, Floats]]:
    """The names of all scalar quantities that vary, and how well each has mixed."""
    names = []
    for name, variable in posterior.items():
        for labels in itertools.product(*(variable[dim].values for dim in variable.dims[2:])):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
    values = np.concatenate([v.values.reshape(*v.shape[:2], -1) for v in posterior.values()], 2)
    varies = np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))
    varies |= not varies.any()  # Chains that never moved must not pass for want of quantities.
    draws = xr.Dataset({"x": (("chain", "draw", "quantity"), values[..., varies])})
    measures = {
        "r_hat": az.rhat(draws),
        "ess_bulk": az.ess(draws, method="bulk"),
        "ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": az.mcse(draws, method="mean"),
    }
    return np.array(names)[varies], {
        name: measure["x"].values for name, measure in measures.items()
    }


def _mesh_error(density: LogPosterior | ModelAtDraws, x: Floats) -> xr.DataArray:
    """At a few draws, each episode's log-likelihood on the fixed mesh less its refined value."""
    errors = [
        density.log_likelihoods(draw)
        - density.likelihood.refined(density.models(draw), density.workers)
        for draw in x[evenly(len(x), MESH_PROBES)]
    ]
    return xr.DataArray(np.array(errors), dims=("probe", "episode"))
