"""The built-in sojourn distributions."""

from hasmm_ppl.stays.hazards import Competing, Exponential, hazard_law
from hasmm_ppl.stays.laws import Gamma, Instant, LogNormal, Weibull

__all__ = ["Competing", "Exponential", "Gamma", "Instant", "LogNormal", "Weibull", "hazard_law"]
