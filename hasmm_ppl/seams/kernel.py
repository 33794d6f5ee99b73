"""The seam for a Gaussian process's correlation over time."""

import math
from typing import ClassVar

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError


class Kernel:
    """A stationary correlation k(d), at the distance ``d = |t - t'| / length_scale``.

    A subclass sets `name` and writes `correlation`. The other methods have defaults, which it may
    sharpen.
    """

    seam: ClassVar[str] = "kernel"
    name: ClassVar[str]
    parameters: ClassVar[tuple[()]] = ()
    has_length_scale: ClassVar[bool] = True
    """False if readings at different times are independent."""
    needs_noise: ClassVar[bool] = False
    """True if the process is so smooth that its covariance is singular to rounding."""
    state_dimension: ClassVar[int] = 0
    """q for the Matérn kernel of order q - 1/2, which Kalman filters then compute exactly."""

    def correlation(self, distance: Floats) -> Floats:
        """k(d), entry by entry, with k(0) = 1."""
        raise NotImplementedError

    def slope(self, distance: Floats) -> Floats:
        """-d k'(d), the derivative in the log length scale. The default takes differences."""
        near, far = (self.correlation(distance * math.exp(step)) for step in (-1e-5, 1e-5))
        return (near - far) / 2e-5

    def memory(self, e_folds: float, signal_to_noise: Floats) -> Floats | float:
        """The distance at which a reading's weight in a prediction has fallen by so many e-folds.

        The default is three times the distance at which k itself has. Too short a memory costs time
        and not accuracy, since finer levels ask for more e-folds.

        Parameters
        ----------
        e_folds : float
        signal_to_noise : ndarray
            That of all readings within a length scale or two.
        """
        distance = np.geomspace(1e-3, 1e6, 200)
        felt = distance[np.abs(self.correlation(distance)) > math.exp(-e_folds)]
        return 3 * float(felt.max(initial=0.0))

    @classmethod
    def check_member(cls) -> None:
        """Refuse a function that is no correlation, as `register` does."""
        times = np.linspace(0, 8, 40)
        matrix = cls().correlation(np.abs(times[:, None] - times))
        if not np.allclose(np.diag(matrix), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-8:
            raise InputError(
                f"the kernel {cls.name!r} must have k(0) = 1, and be positive definite"
            )
