"""A model as compiled code takes it: its fixed structure, and views of packed parameters."""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.model import HASMM, KERNELS, Parameters

# A Matern kernel's index is also the dimension of its state-space form.
SQUARED_EXPONENTIAL = KERNELS.index("squared_exponential")
WHITE = KERNELS.index("white")


class Structure(NamedTuple):
    allowed: Bools
    kernel: Ints
    """(N,) index into KERNELS."""
    independent: Bools
    informative: bool


def structure_of(model: HASMM) -> Structure:
    kernel = np.array([KERNELS.index(name) for name in model.kernels], np.int64)
    return Structure(model.allowed.copy(), kernel, np.array(model.independent), model.informative)


@compiled
def view(theta: Floats, n: int, d: int) -> Parameters:
    """The compiled twin of `model.packing.unpack`."""
    eta = 3 * n
    mean = eta + 2 * n * n
    noise = mean + n * d + n * d * d
    sampling = noise + 2 * n * d
    none = theta[:0]
    return Parameters(
        theta[:n],
        theta[n : 2 * n],
        theta[2 * n : eta],
        theta[eta : eta + n * n].reshape(n, n),
        theta[eta + n * n : mean].reshape(n, n),
        theta[mean : mean + n * d].reshape(n, d),
        theta[mean + n * d : noise].reshape(n, d, d),
        theta[noise : noise + n * d].reshape(n, d),
        theta[noise + n * d : sampling].reshape(n, d),
        theta[sampling : sampling + n],
        theta[sampling + n :].reshape(n, d),
        none,
        none,
        none,
        none,
    )
