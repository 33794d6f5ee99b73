"""Exact inference under one model: the likelihood, the filter and risk, the smoother and paths."""

from hasmm_ppl.exact.labelling import most_probable_states
from hasmm_ppl.exact.likelihood import log_likelihood
from hasmm_ppl.exact.monitor import Monitor, Reading
from hasmm_ppl.exact.sampling.paths import sample_paths
from hasmm_ppl.exact.scoring import forward_filter, smooth

__all__ = [
    "Monitor",
    "Reading",
    "forward_filter",
    "log_likelihood",
    "most_probable_states",
    "sample_paths",
    "smooth",
]
