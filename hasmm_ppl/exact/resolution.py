"""The levels of discretisation. An error is estimated as the change from one level to the next.

That estimate cannot reveal rounding, which all levels share. Rounding matters where a Gaussian
process has little noise, since a conditional variance is then a small difference of large terms.
`with_rounding` measures it by perturbing the process so slightly that the true answer is linear in
the perturbation. A second difference of the answers then contains only rounding.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.mesh import Resolution
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import ChainParameters
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays import Competing

DEFAULT_TOL = 1e-4
MAX_CELLS = 100_000
_HARMLESS_ERROR = 0.01  # In a probability, or in an episode's log-likelihood.
ROUNDING = 1e-14
# Two levels can happen to agree more closely than either agrees with the truth.
_SAFETY = 4
_STEEP_POLE = 0.5
_CELLS_A_ROUND = 16
_LITTLE_NOISE = 0.01  # As a share of the process's variance.
_NUDGE = 3e-9
_ROUNDING_SAFETY = 4


class _Level(NamedTuple):
    order: int
    width: float
    end_layers: int
    edge_layers: int
    age_layers: int
    age_step: float


# Widths are in time scales, and off round numbers so that no gap is a whole number of cells.
LEVELS = (
    _Level(1, 1.013, 1, 0, 0, 0.3),
    _Level(2, 1.013, 1, 0, 1, 0.2),
    _Level(3, 1.013, 2, 0, 3, 0.15),
    _Level(5, 1.013, 3, 0, 5, 0.1),
    _Level(6, 0.907, 4, 1, 7, 0.08),
    _Level(8, 0.709, 6, 2, 10, 0.06),
    _Level(11, 0.503, 8, 3, 13, 0.045),
    _Level(15, 0.307, 10, 4, 16, 0.03),
)
FIRST_CHECKED_LEVEL = 2
FINEST_LEVEL = len(LEVELS) - 1


def time_scale(
    laws: Sequence[StayLaw],
    chain: ChainParameters,
    beta: Floats,
    allowed: Bools,
    excess_rate: Floats,
) -> Floats:
    """By period, the least time in which a density, a transition's odds or a rate changes."""
    # Python's lists are quicker than NumPy at this size, and every gradient comes through here.
    rows = [*map(itertools.compress, beta.tolist(), allowed.tolist()), excess_rate.tolist()]
    spread = max(max(row) - min(row) for row in map(list, rows) if row)
    scales = [math.inf if isinstance(law, Competing) else law.time_scale() for law in laws]
    paces = np.exp(-chain.log_stretch) / scales
    for i, law in enumerate(laws):
        if isinstance(law, Competing):
            paces[:, i] = law.pace(chain.eta[:, i, allowed[i]])
    return 1 / paces.max(axis=1, initial=spread / 2)


def resolution_at(level: int, scale: float, power: float, curved: bool, tol: float) -> Resolution:
    """The mesh of a level, for sojourn distributions whose smallest `power` is this.

    Cells shrink toward the ends under a density with a pole, or with a `curved` remainder. Under a
    steep pole, shrinking them toward each observation gains far more than a higher order does.
    """
    step = LEVELS[level]
    if power < _STEEP_POLE and level == FIRST_CHECKED_LEVEL + 1:
        step = step._replace(order=step.order - 1, edge_layers=1)
    end_layers = step.end_layers if power < 1 or curved else max(step.end_layers - 2, 0)
    layers = end_layers, step.edge_layers, step.age_layers * curved
    thinning = _CELLS_A_ROUND, level < FINEST_LEVEL, negligible_at(level, tol)
    return Resolution(step.order, step.width * scale, *layers, *thinning)


def negligible_at(level: int, tol: float) -> float:
    return min(max(tol, ROUNDING), 1e-2) / 4.0**level


def finished(error: Any, tol: float, magnitude: float = 1.0) -> Any:
    """Whether to stop refining: the change is well within `tol`, or down to rounding."""
    return error <= max(tol / _SAFETY, ROUNDING * max(magnitude, 10.0))


def check_tol(tol: float) -> float:
    return check_positive("tol", tol)


def check_span(model: HASMM, span: float, scale: float, what: str, cost: float = 0.0) -> None:
    """Refuse a span whose `cost` in cells is too high. By default each time scale costs one."""
    if not (cost := cost or np.divide(span, scale)) <= MAX_CELLS:
        unit = f" {model.time_unit}" if model.time_unit else ""
        raise InputError(
            f"{what} is {span:g}, but the model changes on a time scale of {scale:.3g}{unit}; "
            f"that would cost as much as {cost:.3g} cells, and the limit is "
            f"{MAX_CELLS:,}. Check the times and their unit"
            + (", and look for an outlying covariate." if model.terms else ".")
        )


def check_accuracy(error: Floats, tol: float, episodes: Any) -> None:
    """Warn of an estimated error above `tol`. Refuse one that is large enough to matter, or NaN.

    `episodes` names the episode of each error.
    """
    error = np.maximum(error, ROUNDING)
    missed = ~(error <= tol)
    if not missed.any():
        return
    worst, count = int(np.argmax(error)), len(set(np.asarray(episodes)[missed].tolist()))
    text = (
        f"tol={tol:g} could not be confirmed for {count} episode(s); the estimated error is "
        f"up to {error[worst]:.2g}, in episode {episodes[worst]}"
    )
    if np.isnan(error[worst]):
        raise InputError(f"{text}; check its times and values")
    if error[worst] > _HARMLESS_ERROR:
        raise InputError(f"{text}; check its times and values, or raise tol to accept that")
    warnings.warn(text, AccuracyWarning, stacklevel=3)


def with_rounding(answer: Callable[[HASMM], Floats], model: HASMM, tol: float) -> Floats:
    """The rows of `answer(model)`. The last column is the error, which is raised to cover rounding.

    The perturbed runs take four times as long, so they are made only for a `tol` below the default
    and a process with little noise.
    """
    rows = answer(model)
    if not np.isfinite(rows).all():
        return rows
    rounding = np.spacing(np.abs(rows[:, :-1]))
    if tol < DEFAULT_TOL and _has_little_noise(model):
        before, *after = (answer(_nudged(model, steps)) for steps in (-1, 1, 2))
        bends = np.diff([before, rows, *after], 2, axis=0)[..., :-1]
        rounding = np.maximum(rounding, _ROUNDING_SAFETY * np.abs(bends).max(axis=0))
    rows[:, -1] = np.maximum(rows[:, -1], rounding.max(axis=1))
    return rows


def _has_little_noise(model: HASMM) -> bool:
    return any(
        (values.noise_variance < _LITTLE_NOISE * np.diagonal(values.covariance)).any()
        for _, block, values in model.each_block()
        if np.any(block.identified(values).get("length_scale"))
        and hasattr(values, "noise_variance")
        and hasattr(values, "covariance")
    )


def _nudged(model: HASMM, steps: int) -> HASMM:
    p, factor = model.parameters, 1 + steps * _NUDGE
    return model.replace(covariance=factor * p.covariance, length_scale=factor * p.length_scale)
