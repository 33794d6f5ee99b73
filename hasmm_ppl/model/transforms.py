"""Stream transforms: clipping and logarithms, applied before the model sees a value."""

import math
from dataclasses import dataclass

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError


@dataclass(frozen=True)
class Transform:
    """Clip a raw value to [lower, upper], then take its logarithm if `log` is set.

    Densities are those of the transformed values, with no Jacobian.
    """

    log: bool = False
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"a transform's lower, {self.lower}, is above its upper, {self.upper}")
        if self.log and self.upper <= 0:
            raise InputError(f"a log transform needs a positive upper bound, not {self.upper}")

    @classmethod
    def learn(cls, values: Floats, *, log: bool = False, clip: float | None = None) -> "Transform":
        """Take the bounds from training values: their `clip` and `1 - clip` quantiles.

        Under `log` the quantiles are those of the positive values, so that zeros are clipped too.
        """
        if clip is not None and not 0 <= clip < 0.5:
            raise InputError(f"clip is a tail probability in [0, 0.5), not {clip!r}")
        usable = values[values > 0] if log else values[~np.isnan(values)]
        if clip is None or usable.size == 0:
            return cls(log=log)
        lower, upper = np.quantile(usable, [clip, 1 - clip])
        return cls(log=log, lower=float(lower), upper=float(upper))

    def undefined(self, raw: Floats) -> np.ndarray:
        """Which raw values have no transformed value."""
        return (np.maximum(raw, self.lower) <= 0) & self.log

    def apply(self, raw: Floats) -> Floats:
        clipped = np.clip(raw, self.lower, self.upper)
        return np.log(clipped) if self.log else clipped

    def invert(self, transformed: Floats) -> Floats:
        """Back to the data's units. Clipping cannot be undone."""
        return np.exp(transformed) if self.log else transformed
