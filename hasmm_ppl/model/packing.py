"""Parameters as one flat vector, the form in which compiled code and PyTensor take them."""

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.model.parameters import EFFECTS, Parameters

PACKED = Parameters._fields[: -len(EFFECTS)]


def pack(parameters: Parameters) -> Floats:
    """Every field but the covariate effects, in order. Apply `parameters.at` first."""
    return np.concatenate([np.ravel(array) for array in parameters[: len(PACKED)]], dtype=float)


def unpack(theta: Floats, n_states: int, n_streams: int) -> Parameters:
    """The inverse of `pack`, as views of `theta`."""
    template = Parameters.zeros(n_states, n_streams)
    fields, first = [], 0
    for array in template:
        fields.append(theta[first : first + array.size].reshape(array.shape))
        first += array.size
    return Parameters(*fields)
