"""The choice between the Markov filter and the mesh, for those who need gradients."""

from collections.abc import Iterable
from typing import TypeAlias

from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.gradient.fixed_mesh import FixedMeshLikelihood
from hasmm_ppl.exact.markov.likelihood import MarkovLikelihood, stays_markov
from hasmm_ppl.exact.resolution import DEFAULT_TOL
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

SmoothLikelihood: TypeAlias = FixedMeshLikelihood | MarkovLikelihood


def smooth_likelihood(
    model: HASMM,
    records: Records,
    fixed: Iterable[str] | Constraints = (),
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
) -> SmoothLikelihood:
    """The likelihood near `model`, with `values`, `value_and_gradient` and `gradients`.

    `fixed` names, as in `fit`, what the caller holds at the model's values. If that keeps the model
    Markov there is no mesh, and the gradient in the shapes and in beta is left at 0.
    """
    if stays_markov(model, Constraints.of(model, fixed)):
        return MarkovLikelihood(model, records, workers)
    return FixedMeshLikelihood(model, records, tol, workers)
