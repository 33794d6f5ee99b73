"""Exact inference and learning for the Hidden Absorbing Semi-Markov Model.

Names are loaded on first use, so that a command imports only what it runs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hasmm_ppl._version import __version__
from hasmm_ppl.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    from hasmm_ppl.data import Cohort, Paths, Simulation, read_cohort, simulate
    from hasmm_ppl.exact import (
        Monitor,
        Reading,
        forward_filter,
        log_likelihood,
        most_probable_states,
        sample_paths,
        smooth,
    )
    from hasmm_ppl.learning import (
        Choice,
        Estimates,
        Fit,
        FitOptions,
        LikelihoodRatio,
        PrognosisOptions,
        Specification,
        choose_n_states,
        fit,
        likelihood_ratio_test,
    )
    from hasmm_ppl.model import HASMM, Covariate, Parameters, Transform

__all__ = [
    "HASMM",
    "AccuracyWarning",
    "Choice",
    "Cohort",
    "Covariate",
    "Estimates",
    "Fit",
    "FitOptions",
    "InputError",
    "LikelihoodRatio",
    "Monitor",
    "Parameters",
    "Paths",
    "PrognosisOptions",
    "Reading",
    "Simulation",
    "Specification",
    "Transform",
    "__version__",
    "choose_n_states",
    "fit",
    "forward_filter",
    "likelihood_ratio_test",
    "log_likelihood",
    "most_probable_states",
    "read_cohort",
    "sample_paths",
    "simulate",
    "smooth",
]

_HOMES = ("model", "data", "exact", "learning")
_SUBPACKAGES = (
    "answers",
    "bayes",
    "checks",
    "plots",
    "prognosis",
    "published",
    "seams",
    "textbook",
)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"{__name__}.{home}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
