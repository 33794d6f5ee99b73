"""States as the lanes of a vector, so that one pass over the rows serves WIDTH states.

The states of a stack see the same measurements and differ only in their parameters. Arrays keep
their plain layout, with an axis over the S states, and `read` and `add` move along that axis.
"""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._simd import WIDTH, Vector, look_up, vectors
from hasmm_ppl._types import Floats, Ints


class Episodes(NamedTuple):
    """`Rows` in d streams, with each episode's group and each state's mean."""

    times: Floats
    values: Floats
    offsets: Ints
    group: Ints
    mean: Floats
    """(M, S, d), or (1, S, d) for all rows."""


class Lanes(NamedTuple):
    first: int
    used: int
    state: Floats
    """(WIDTH,) the state in each lane. Unused lanes repeat the last state."""
    spare: Floats


@compiled
def lanes_from(first: int, n_states: int) -> Lanes:
    state = np.empty(WIDTH)
    for k in range(WIDTH):
        state[k] = min(first + k, n_states - 1)
    return Lanes(first, min(WIDTH, n_states - first), state, np.empty(WIDTH))


@inlined
def read(lanes: Lanes, array: Floats, offset: int, stride: int) -> Vector:
    """array.flat[offset + state * stride] for each state."""
    return look_up(array, vectors(lanes.state)[0] * stride, offset)


@inlined
def add(lanes: Lanes, array: Floats, offset: int, stride: int, amount: Vector) -> None:
    """Add to the entries that `read` reads."""
    vectors(lanes.spare)[0] = amount
    for k in range(lanes.used):
        array.flat[offset + (lanes.first + k) * stride] += lanes.spare[k]


@inlined
def residual(lanes: Lanes, rows: Episodes, r: int, stream: int) -> Vector:
    size, n_states, d = rows.mean.shape
    mean = read(lanes, rows.mean, min(r, size - 1) * n_states * d + stream, d)
    return rows.values[r, stream] - mean


@inlined
def add_to_mean(lanes: Lanes, by_mean: Floats, r: int, stream: int, amount: Vector) -> None:
    size, n_states, d = by_mean.shape
    add(lanes, by_mean, min(r, size - 1) * n_states * d + stream, d, amount)


@inlined
def load(lanes: Lanes, parameters: Floats, group: int, into: Floats) -> None:
    """One group's part of the (G, S, d, size) parameters, as (d, size) vectors."""
    _, n_states, d, size = parameters.shape
    for s in range(d):
        for x in range(size):
            at = (group * n_states * d + s) * size + x
            vectors(into)[s, x] = read(lanes, parameters, at, d * size)


@inlined
def unload(lanes: Lanes, gradient: Floats, group: int, sums: Floats) -> None:
    """The adjoint of `load`. It leaves zeros in `sums`."""
    _, n_states, d, size = gradient.shape
    for s in range(d):
        for x in range(size):
            at = (group * n_states * d + s) * size + x
            add(lanes, gradient, at, d * size, vectors(sums)[s, x])
    clear(sums)


@inlined
def clear(array: Floats) -> None:
    for k in range(array.size):
        array.flat[k] = 0.0


@inlined
def most_rows(offsets: Ints) -> int:
    most = 0
    for e in range(len(offsets) - 1):
        most = max(most, offsets[e + 1] - offsets[e])
    return most
