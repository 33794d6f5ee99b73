"""The built-in sojourn distributions."""

from hasmm_ppl.stays.laws import Gamma, Instant, LogNormal, Weibull

__all__ = ["Gamma", "Instant", "LogNormal", "Weibull"]
