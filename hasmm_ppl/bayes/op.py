"""The PyTensor Op around the engine, with its gradient and its Numba implementation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from hasmm_ppl._compile import flag
from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.likelihood import CohortLikelihood
from hasmm_ppl.bayes.versions import DifferentiableOp
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.compiled_model import Structure
from hasmm_ppl.exact.compiled_likelihood import cohort_log_likelihood


class LogLikelihoodOp(DifferentiableOp):
    """theta (profiles, size) -> log-likelihoods (E,), and each one's gradient in its own row.

    One pass gives both, so the pullback only weights and sums the second output.
    """

    __props__ = ("likelihood",)

    def __init__(self, likelihood: CohortLikelihood) -> None:
        self.likelihood = likelihood

    def __str__(self) -> str:
        # PyTensor quotes this when a JAX sampler asks for a conversion.
        return "HASMMLogLikelihood{Numba code: sample with pymc or nutpie}"

    def make_node(self, *inputs: Any) -> Apply:
        episodes, size = len(self.likelihood.cohort), len(self.likelihood.lower)
        outputs = [
            pt.tensor(dtype="float64", shape=(episodes,)),
            pt.tensor(dtype="float64", shape=(episodes, size)),
        ]
        return Apply(self, [pt.as_tensor(inputs[0], ndim=2).astype("float64")], outputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.likelihood(inputs[0], gradient=True)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        [theta], (weights, second_order) = inputs, cotangents
        if not isinstance(second_order.type, DisconnectedType):
            return [grad_not_implemented(self, 0, theta, "the engine has no second derivatives")]
        weighted = weights[:, None] * outputs[1]
        return [pt.inc_subtensor(pt.zeros_like(theta)[self.likelihood.profile], weighted)]


@numba_funcify.register(LogLikelihoodOp)
def _in_numba(op: LogLikelihoodOp, **_: Any) -> Callable[..., Any]:
    bound = op.likelihood
    lower, upper, profile, resolution = bound.lower, bound.upper, bound.profile, bound.resolution
    s, r = bound.structure, bound.records

    @numba_njit
    def log_likelihood(theta: Floats) -> tuple[Floats, Floats]:
        if not ((theta >= lower) & (theta <= upper)).all():
            return np.full(len(profile), -np.inf), np.zeros((len(profile), len(lower)))
        # Captured arrays are read-only. Copies have the types that the engine is compiled for.
        structure = Structure(s[0].copy(), s[1].copy(), s[2].copy(), s[3])
        rows = r[0].copy(), r[1].copy(), r[2].copy(), r[3].copy()
        records = Records(*rows, r[4].copy(), r[5].copy(), r[6].copy(), r[7].copy())
        return cohort_log_likelihood(
            theta.copy(), profile.copy(), structure, records, resolution.copy(), flag(True)
        )

    return log_likelihood
