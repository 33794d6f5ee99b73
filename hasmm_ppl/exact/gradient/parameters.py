"""From gradients in each episode's own chain to the gradient in the model's parameters."""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.measurement import add_silence_gradient
from hasmm_ppl.model.parameters import ChainParameters, add_chain_gradient


def no_gradient(model: HASMM, periods: int) -> ChainGradient:
    """Zeros, for each of so many periods."""
    n, most = model.n_states, max(len(law.parameters) for law in model.law_types)
    shapes = (n,), (n,), (n, most), (n, n), (n, n), (n,)
    return ChainGradient(*(np.zeros((periods, *shape)) for shape in shapes))


def joined(gradients: Sequence[ChainGradient]) -> ChainGradient:
    return ChainGradient(*map(np.concatenate, zip(*gradients, strict=True)))


def add_gradient(
    model: HASMM, p: Parameters, terms: Floats, by: ChainGradient, into: Parameters
) -> None:
    """For periods with these (K, C) covariate terms."""
    add_chain_gradient(
        p, terms, model.allowed, ChainParameters(by.log_initial, by.log_stretch, by.eta), into
    )
    into.beta[:] += by.beta.sum(axis=0)
    for i, (law, slopes) in enumerate(zip(model.law_types, by.stay.sum(axis=0), strict=True)):
        for own, slope in zip(law.parameters, slopes, strict=False):
            into[own.name][i] += slope
    if model.informative:
        add_silence_gradient(p, by.silence_rate.sum(axis=0), into)
