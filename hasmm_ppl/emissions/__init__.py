"""The built-in emission families and kernels."""

from hasmm_ppl.emissions.discrete import Categorical, Count
from hasmm_ppl.emissions.gaussian_process import GaussianProcess
from hasmm_ppl.emissions.kernels import KERNELS
from hasmm_ppl.emissions.trajectory import Trajectory

__all__ = ["KERNELS", "Categorical", "Count", "GaussianProcess", "Trajectory"]
