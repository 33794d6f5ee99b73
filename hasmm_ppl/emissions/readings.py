"""What both fast methods work on: the readings of a group of streams, and its process.

A state's streams form one group, or a group each if they are independent and no method of their
own runs them together.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._lanes import WIDTH, Lanes, every, lanes
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.model import Parameters

LOG_TWO_PI = math.log(2 * math.pi)


class Readings(NamedTuple):
    """The K values of a group, in order of time, on the R rows that hold any."""

    time: Floats
    """(R,)"""
    first: Ints
    """(R + 1,) row r holds the readings first[r] to first[r + 1]."""
    stream: Ints
    """(K,) index within the group."""
    value: Floats
    """(K,)"""
    rank: Ints
    """(M + 1,) for each row of the episode, how many of the R rows come before it."""


class Process(NamedTuple):
    """Views of one state's parameters, or of their gradient, for one group of streams."""

    mean: Floats
    covariance: Floats
    noise: Floats
    length_scale: Floats
    """The first serves a whole group of correlated streams."""


@compiled
def collect(times: Floats, values: Floats, low: int, high: int) -> Readings:
    """The readings of the streams `low` to `high`."""
    count = len(times)
    time, value = np.empty(count), np.empty(count * (high - low))
    first, rank = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)
    stream = np.empty(len(value), np.int64)
    rows = readings = first[0] = rank[0] = 0
    for m in range(count):
        for d in range(low, high):
            if not math.isnan(values[m, d]):
                stream[readings], value[readings] = d - low, values[m, d]
                readings += 1
        if readings > first[rows]:
            time[rows], first[rows + 1] = times[m], readings
            rows += 1
        rank[m + 1] = rows
    return Readings(time[:rows], first[: rows + 1], stream[:readings], value[:readings], rank)


@compiled
def process_of(p: Parameters, state: int, low: int, high: int) -> Process:
    return Process(
        p.mean[state, low:high],
        p.covariance[state, low:high, low:high],
        p.noise_variance[state, low:high],
        p.length_scale[state, low:high],
    )


@inlined
def write_lanes(by_start: Floats, start: int, oldest: int, r: int, by_lag: Floats) -> None:
    """Copy the values of the starts from `start` on to row r of a table, as far as they live."""
    for a in range(max(start, oldest), min(start + WIDTH, r + 1)):
        by_lag[r - a] = by_start[a - start]


@inlined
def read_lanes(room: Floats, start: int, oldest: int, r: int, by_lag: Floats) -> Lanes:
    """The reverse of `write_lanes`, with zero for the other starts."""
    lanes(room)[0] = every(0.0)
    for a in range(max(start, oldest), min(start + WIDTH, r + 1)):
        room[a - start] = by_lag[r - a]
    return lanes(room)[0]


@inlined
def add_symmetric(matrix: Floats, row: int, column: int, amount: float) -> None:
    matrix[row, column] += 0.5 * amount
    matrix[column, row] += 0.5 * amount
