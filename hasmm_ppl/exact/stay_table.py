"""From stay laws to the table that the chain sees: equation (16)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forward.dynamics import STENCIL, StayTable
from hasmm_ppl.seams import StayLaw

ROUNDING_ACCURACY = 1e-12
# In time scales.
_YOUNGEST, _OLDEST = 1e-13, 1e7
_LEAST_LOG = -1e8
_FEWEST_KNOTS, _MOST_KNOTS = 4, 1024  # To an e-fold of age.
_STENCIL_ERROR = 0.005  # Times a sixth difference, in the middle of a stencil.


class _Tabulated(NamedTuple):
    factor: Floats
    curved: bool
    first_log_age: float
    knots_an_e_fold: float
    size: int
    remainder: Floats
    survival: Floats
    envelope: Floats


def stay_table(
    laws: Sequence[StayLaw], accuracy: float = ROUNDING_ACCURACY, oldest: float = math.inf
) -> StayTable:
    """Knots lie so close that interpolation is good to `accuracy`, relative to 1 + |log v|.

    No age beyond `oldest` will be asked for.
    """
    each, columns = [_tabulate(law, accuracy, oldest) for law in timed_laws(laws)], []
    for values in zip(*each, strict=True):
        if not isinstance(values[0], np.ndarray):
            columns.append(np.array(values))
            continue
        columns.append(
            np.zeros(
                (len(each), *map(max, *(value.shape for value in values), (0,) * values[0].ndim))
            )
        )
        for padded, value in zip(columns[-1], values, strict=True):
            padded[tuple(map(slice, value.shape))] = value
    return StayTable(np.array([law.instant for law in laws]), *columns)


def timed_laws(laws: Sequence[StayLaw]) -> list[StayLaw]:
    """The laws, with another state's standing in where one is instant, so that all have ages."""
    stand_in = next(law for law in laws if not law.instant)
    return [stand_in if law.instant else law for law in laws]


def oldest_age(law: StayLaw) -> float:
    """The age up to which the law is tabulated. Beyond it the law counts as impossible."""
    table = _tabulate(law, ROUNDING_ACCURACY, math.inf)
    return math.exp(table.first_log_age + (table.size - 1) / table.knots_an_e_fold)


@lru_cache(maxsize=256)
def _tabulate(law: StayLaw, accuracy: float, oldest: float) -> _Tabulated:
    a, b, scale = law.power, law.decay, law.time_scale()
    by_a, by_b = law.slopes(lambda nudged: (nudged.power, nudged.decay)).T[..., None]
    # rho counts as constant before the first knot, so under a pole the knots must start early.
    oldest = min(_OLDEST * scale, 8 * max(oldest, scale))
    youngest = _YOUNGEST * scale * (1e-7 ** (1 / a) if 0.1 < a < 1 and b == 0 else 1.0)
    knots, excess = _FEWEST_KNOTS, math.inf
    with np.errstate(all="ignore"):
        while excess > 1:
            # Knots sit at whole multiples of their spacing, so they stay put as the law moves.
            ends = [round(math.log(age) * knots) for age in (youngest, oldest)]
            x = np.arange(*ends) / knots
            log_v, log_s = law.log_density(np.exp(x)), law.log_survival(np.exp(x))
            usable = np.flatnonzero((log_v > _LEAST_LOG) & (log_s > _LEAST_LOG))
            if usable.size > STENCIL and np.ptp(usable) >= usable.size:
                raise InputError(f"the stay law {law} is zero or not a number at some ages")
            x, log_v, log_s = x[usable], log_v[usable], log_s[usable]
            age, size = np.exp(x), 1 + np.abs(log_v) + np.abs(x)
            rho, survival = log_v - (a - 1) * x + b * age, log_s + b * age
            errors = _STENCIL_ERROR * np.abs(np.diff([rho, survival], STENCIL)) / size[STENCIL:]
            excess = errors.max() / accuracy if errors.size else 64.0
            if knots == _MOST_KNOTS:
                break
            if excess > 1:
                knots = min(knots * 2 ** math.ceil(math.log2(excess) / STENCIL), _MOST_KNOTS)
        if excess > max(1.0, 1e-8 / accuracy) or not errors.size:
            raise InputError(f"the stay law {law} is too rough or too narrow to be tabulated")
        score, survival_score = law.density_score(age), law.survival_score(age)
        # A later age is the same as a shorter law.
        score = np.vstack([-1 - law.stretch_slopes() @ score, score])
        remainder = np.vstack(
            [rho, score[0] - (a - 1) + b * age, score[1:] - by_a * x + by_b * age]
        )
        survivals = np.vstack([survival, -law.stretch_slopes() @ survival_score, survival_score])
    survivals[:, 0] = 0.0  # The first knot stands for age 0.

    middle = remainder[:, [np.argmin(np.abs(age - scale))]]
    noise = 1e-9 * np.vstack([1e-3 * size, size + np.abs(score) + np.abs(middle[1:])])
    curved = bool((np.abs(remainder - middle) > noise).any())
    factor = np.hstack([np.vstack([a, 0, by_a]), np.vstack([b, 0, by_b]), middle * (not curved)])
    envelope = np.zeros((2, len(age)))
    for side, extreme in zip(envelope, (np.maximum, np.minimum) * curved, strict=False):
        slope = extreme.accumulate((np.diff(rho) / np.diff(age))[::-1])[::-1]
        side[1:] = np.cumsum(slope * np.diff(age))
    tables = np.nan_to_num(remainder) * curved, np.nan_to_num(survivals), envelope
    return _Tabulated(factor, curved, x[0], float(knots), len(x), *tables)
