"""SIMD vectors: WIDTH floats that act as one value, so that compiled loops read as scalar code.

    vectors(array)      views each WIDTH floats of the last axis as one element, with + - * /
    every(x)            x in every lane
    first_lanes(n)      1 in the first n lanes, 0 in the rest
    exp, log, floor, maximum, minimum      lane by lane
    total, greatest     the sum and the maximum over lanes
    look_up(table, position, offset)       table.flat[position + offset] in each lane

The loops here are too short for the compiler's own vectoriser, and Numba has no vector exp or log.
`llvm` supplies them through Numba's private interfaces. If those interfaces change, or with
`HASMM_SIMD=0`, the slower `scalar` is used instead, with a WIDTH of 1.
"""

from typing import Any, TypeAlias

import numpy as np

from hasmm_ppl._compile import SCALAR, compiled, inlined
from hasmm_ppl._simd import scalar
from hasmm_ppl._types import Floats

Vector: TypeAlias = Any

_chosen: Any = scalar
if not SCALAR:
    try:
        from hasmm_ppl._simd import llvm

        _chosen = llvm
    except (ImportError, AttributeError):
        pass

WIDTH: int = _chosen.WIDTH
vectors, every, first_lanes = _chosen.vectors, _chosen.every, _chosen.first_lanes
exp, log, floor = _chosen.exp, _chosen.log, _chosen.floor
maximum, minimum = _chosen.maximum, _chosen.minimum
total, greatest, look_up = _chosen.total, _chosen.greatest, _chosen.look_up
_SHIFT = WIDTH.bit_length() - 1


@inlined
def block_of(index: int) -> int:
    """The vector that holds this float."""
    return index >> _SHIFT


@inlined
def blocks(count: int) -> int:
    """How many vectors hold `count` floats."""
    return (count + WIDTH - 1) >> _SHIFT


@compiled
def scratch(rows: int, n_blocks: int) -> Floats:
    """Uninitialised (rows, n_blocks * WIDTH) floats, each vector on a cache line of its own."""
    size = rows * n_blocks * WIDTH
    memory = np.empty(size + WIDTH)
    skip = (WIDTH - np.int64(memory.ctypes.data >> 3) % WIDTH) % WIDTH
    return memory[skip : skip + size].reshape(rows, n_blocks * WIDTH)
