"""A sojourn distribution of your own: the log-logistic, whose hazard rises and then falls.

    python models/log_logistic_stay.py

Importing this file registers it. A model can then name it, as `stays="log_logistic"` in `fit` or
as `"law": "log_logistic"` in its file, and the rest of the library works with it.
"""

import math
from typing import Self

import numpy as np
from scipy.special import log_expit, logit

import hasmm_ppl as hp
from hasmm_ppl.seams import Parameter, StayLaw, register


@register
class LogLogistic(StayLaw):
    """S(s) = 1 / (1 + (s / scale)^shape), so that `scale` is the median."""

    name = "log_logistic"
    parameters = (
        Parameter("shape", "positive", bounds=(math.log(0.5), math.log(20)), prior=(0.7, 0.5)),
        Parameter("scale", "positive", unit="time", bounds=StayLaw.time_bounds),
    )
    shape: float
    scale: float

    def log_density(self, age: np.ndarray) -> np.ndarray:
        z = self.shape * np.log(age / self.scale)
        return np.log(self.shape / age) + log_expit(z) + log_expit(-z)

    def log_survival(self, age: np.ndarray) -> np.ndarray:
        return log_expit(-self.shape * np.log(age / self.scale))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return self.scale * np.exp(logit(probability) / self.shape)

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls(shape=2.0, scale=typical * math.log(2))

    @property
    def power(self) -> float:
        return self.shape


def example() -> hp.HASMM:
    """The library's example model, with log-logistic sojourns."""
    gamma = hp.checks.example_model()
    return gamma.replace(stays=["log_logistic"] * 4, shape=2.5, scale=0.8 * gamma.mean_stays())


if __name__ == "__main__":
    synthetic = hp.simulate(example(), 200, seed=1).cohort
    print(example())
    print(hp.fit(synthetic, 4, adverse=example().adverse, stays="log_logistic", seed=1))
