"""Fitting by maximum likelihood or for prognosis, confidence intervals and model comparison."""

from hasmm_ppl.learning.estimates import Estimates
from hasmm_ppl.learning.fitting import Choice, choose_n_states, fit
from hasmm_ppl.learning.likelihood_ratio import LikelihoodRatio, likelihood_ratio_test
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.options.fitting import FitOptions, PrognosisOptions, Specification

__all__ = [
    "Choice",
    "Estimates",
    "Fit",
    "FitOptions",
    "LikelihoodRatio",
    "PrognosisOptions",
    "Specification",
    "choose_n_states",
    "fit",
    "likelihood_ratio_test",
]
