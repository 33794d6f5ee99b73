"""The library's stay laws."""

from hasmm_ppl.stays.laws import Gamma, Instant, LogNormal, Weibull

__all__ = ["Gamma", "Instant", "LogNormal", "Weibull"]
