"""The base classes by which the model is extended: sojourn distributions, families and kernels.

Subclass one of them, decorate the class with `register`, and name it in a model. Everything else
works from what the class declares. Plain NumPy and SciPy are enough.
"""

from hasmm_ppl.seams.family import Family, Kernel, Rows, Values
from hasmm_ppl.seams.parameter import Parameter, Units
from hasmm_ppl.seams.registry import register, registered
from hasmm_ppl.seams.stay_law import StayLaw

__all__ = [
    "Family",
    "Kernel",
    "Parameter",
    "Rows",
    "StayLaw",
    "Units",
    "Values",
    "register",
    "registered",
]
