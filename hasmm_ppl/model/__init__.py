"""The model, its parameters, its file format and its unconstrained coordinates."""

from hasmm_ppl.emissions import KERNELS
from hasmm_ppl.model.covariates import Covariate, Transform
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.model.parameters import Parameters

__all__ = ["HASMM", "KERNELS", "Covariate", "Parameters", "Transform"]
