"""States as the lanes of a vector, so that one pass over the rows serves WIDTH states.

The states of a stack see the same measurements and differ only in their parameters. Arrays keep
their plain layout, with an axis over the S states, and `read` and `add` move along that axis.
"""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._simd import WIDTH, Vector, every, look_up, vectors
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
def change_group(
    lanes: Lanes,
    parameters: Floats,
    gradient: Floats,
    old: int,
    group: int,
    loaded: Floats,
    sums: Floats,
) -> int:
    """Load a group's (G, S, d, size) parameters as (d, size) vectors, and return its index.

    The `sums` are first moved to the `old` group's `gradient`, if that is not empty. A group of -1
    is none, and all groups share the parameters if G is 1.
    """
    groups, n_states, d, size = parameters.shape
    new = min(group, groups - 1)
    for s in range(d if new != old else 0):
        for x in range(size):
            if len(gradient) and old >= 0:
                at = (old * n_states * d + s) * size + x
                add(lanes, gradient, at, d * size, vectors(sums)[s, x])
                vectors(sums)[s, x] = every(0.0)
            if new >= 0:
                at = (new * n_states * d + s) * size + x
                vectors(loaded)[s, x] = read(lanes, parameters, at, d * size)
    return new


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
