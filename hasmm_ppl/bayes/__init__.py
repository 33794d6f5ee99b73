"""Bayesian HASMMs in PyMC, on the likelihood code that fitting and scoring use."""

# ruff: noqa: E402
from hasmm_ppl._arguments import require

require("pymc", "bayes")

from hasmm_ppl.bayes.building import build_model
from hasmm_ppl.bayes.distribution import CohortDistribution
from hasmm_ppl.bayes.inference.steps import FFBS, DenseNUTS
from hasmm_ppl.bayes.predictive import (
    posterior_predictive,
    prior_models,
    prior_predictive,
    risk_bands,
    sample_prior,
    with_predictive,
)
from hasmm_ppl.bayes.priors import Scales
from hasmm_ppl.bayes.reporting import compare, report
from hasmm_ppl.bayes.result import from_pymc, load_posterior, posterior_models, save_posterior
from hasmm_ppl.bayes.sampler import Sampler, sample
from hasmm_ppl.bayes.versions import for_arviz

__all__ = [
    "FFBS",
    "CohortDistribution",
    "DenseNUTS",
    "Sampler",
    "Scales",
    "build_model",
    "compare",
    "for_arviz",
    "from_pymc",
    "load_posterior",
    "posterior_models",
    "posterior_predictive",
    "prior_models",
    "prior_predictive",
    "report",
    "risk_bands",
    "sample",
    "sample_prior",
    "save_posterior",
    "with_predictive",
]
