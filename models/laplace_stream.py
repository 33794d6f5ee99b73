"""An emission family of your own: measurements with Laplace noise, which tolerates outliers.

    python models/laplace_stream.py

Importing this file registers the family. A model can then name it, as `families={"y": "laplace"}`
in `fit` or as `"family": "laplace"` in its file, and the rest of the library works with it.
"""

import math

import numpy as np
from scipy.stats import laplace

import hasmm_ppl as hp
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.seams import Family, Parameter, Units, Values, register


@register
class Laplace(Family):
    """Each measurement has the density exp(-|y - mean| / width) / (2 width)."""

    name = "laplace"
    parameters = (
        Parameter("mean", unit="value", dims=("stream",), prior=(0, 2)),
        Parameter("width", "positive", unit="spread", dims=("stream",), bounds=(-5, 5)),
    )

    def log_density(self, values: np.ndarray, p: Values) -> np.ndarray:
        return -np.abs(values - p.mean) / p.width - np.log(2 * p.width)

    def score(self, values: np.ndarray, p: Values) -> dict[str, np.ndarray]:
        z = (values - p.mean) / p.width
        return {"mean": np.sign(z) / p.width, "width": (np.abs(z) - 1) / p.width}

    def cdf(self, values: np.ndarray, p: Values) -> np.ndarray:
        return laplace.cdf(values, p.mean, p.width)

    def draw(self, times: np.ndarray, p: Values, rng: np.random.Generator) -> np.ndarray:
        return rng.laplace(p.mean, p.width, (len(times), len(self.streams)))

    def moments(self, p: Values) -> tuple[np.ndarray, np.ndarray]:
        return p.mean, 2 * p.width**2

    def start(self, units: Units) -> dict[str, np.ndarray]:
        return {"mean": units.centre, "width": units.spread / math.sqrt(2)}


def example() -> hp.HASMM:
    """The library's example model, with Laplace noise in its second stream."""
    blocks = GaussianProcess((0,), kernel="matern12"), Laplace((1,))
    return hp.checks.example_model().replace(blocks=[blocks] * 4, width=0.6)


if __name__ == "__main__":
    synthetic = hp.simulate(example(), 200, seed=1).cohort
    print(example())
    families = {"y": "laplace"}
    print(
        hp.fit(
            synthetic, 4, adverse=example().adverse, kernel="matern12", families=families, seed=1
        )
    )
