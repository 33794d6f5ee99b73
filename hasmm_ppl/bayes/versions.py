"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0.x) and PyMC 6 (PyTensor 3, ArviZ 1.x)."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.op import Op

from hasmm_ppl._types import Floats

_ARVIZ_READS_TREES = not az.__version__.startswith("0.")


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self: Any, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def for_arviz(tree: Any) -> Any:
    """The result in the form that the installed ArviZ takes: InferenceData before version 1.0.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    """
    return tree if _ARVIZ_READS_TREES else az.from_datatree(as_tree(tree))


def as_tree(result: Any) -> Any:
    """Convert InferenceData to a DataTree, and leave anything else unchanged."""
    is_inference_data = not _ARVIZ_READS_TREES and isinstance(result, az.InferenceData)
    return result.to_datatree() if is_inference_data else result


def pointwise_loo(tree: xr.DataTree) -> tuple[Floats, Floats]:
    """Each episode's PSIS estimate of its leave-one-out log density, and its Pareto k."""
    loo = az.loo(for_arviz(tree), pointwise=True)
    return np.asarray(loo.elpd_i if _ARVIZ_READS_TREES else loo.loo_i), np.asarray(loo.pareto_k)


def smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Log importance weights, Pareto-smoothed and normalised, and their Pareto k."""
    if np.ptp(log_weights) < 1e-9:  # Equal weights have no tail to fit.
        return np.full(len(log_weights), -np.log(len(log_weights))), 0.0
    if _ARVIZ_READS_TREES:  # This one takes log densities, and weights by their negative.
        log_weights, k = xr.DataArray(-log_weights, dims="draw").azstats.psislw(dim="draw")
    else:
        log_weights, k = az.psislw(log_weights)
    return np.asarray(log_weights), float(k)


def nutpie_options(target_accept: float) -> dict[str, Any]:
    """The keywords of `pm.sample` that give nutpie its low-rank metric."""
    if pm.__version__.startswith("5."):
        low_rank = {"low_rank_modified_mass_matrix": True}
        return {"target_accept": target_accept, "nuts_sampler_kwargs": low_rank}
    return {"nuts": {"target_accept": target_accept, "adaptation": "low_rank"}}
