"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0.x) and PyMC 6 (PyTensor 3, ArviZ 1.x)."""

from typing import Any

import arviz as az
import numpy as np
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
    """The result as the installed ArviZ takes it: as it is, or before 1.0 as InferenceData.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    """
    return tree if _ARVIZ_READS_TREES else az.from_datatree(as_tree(tree))


def as_tree(result: Any) -> Any:
    """InferenceData as a DataTree, and anything else as it is."""
    is_inference_data = not _ARVIZ_READS_TREES and isinstance(result, az.InferenceData)
    return result.to_datatree() if is_inference_data else result


def pointwise_loo(tree: xr.DataTree) -> tuple[Floats, Floats]:
    """Each episode's PSIS estimate of its leave-one-out log density, and its Pareto k."""
    loo = az.loo(for_arviz(tree), pointwise=True)
    return np.asarray(loo.elpd_i if _ARVIZ_READS_TREES else loo.loo_i), np.asarray(loo.pareto_k)


def pareto_k(log_weights: Floats) -> float:
    """The tail index of importance weights."""
    if _ARVIZ_READS_TREES:  # This one takes log densities, and weights by their negative.
        return float(xr.DataArray(-log_weights, dims="draw").azstats.psislw(dim="draw")[1])
    return float(az.psislw(log_weights)[1])
