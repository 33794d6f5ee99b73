"""The base classes for extending the model: sojourn distributions, emission families and kernels.

Subclass one of them, decorate the class with `register`, and name it in a model. The rest of the
library works from what the class declares, and its methods need only NumPy and SciPy.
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
