"""Metrics for risk scores, clinical scores, and baselines to compare a HASMM with.

The scikit-learn estimators need the 'baselines' extra, and are imported on first use.
"""

import importlib
from typing import Any

from hasmm_ppl._arguments import require
from hasmm_ppl.prognosis.alarms import (
    alarm_curve,
    episode_scores,
    sepsis_utility,
    threshold_for_tpr,
)
from hasmm_ppl.prognosis.calibration import calibration_curve
from hasmm_ppl.prognosis.clinical import apache_ii, mews, sofa
from hasmm_ppl.prognosis.evaluation import evaluate, with_landmarks

_NEEDS_SKLEARN = {
    **dict.fromkeys(["as_samples", "HASMMScorer", "Bagging"], "scorer"),
    **dict.fromkeys(["Logistic", "Lasso", "LandmarkCox", "RothmanStyle"], "regression"),
    **dict.fromkeys(["RandomForest", "GradientBoosting"], "regression"),
    **dict.fromkeys(["GaussianProcessTest", "RecurrentNetwork"], "sequential"),
    "HiddenMarkov": "hidden_markov",
}

__all__ = [
    "alarm_curve",
    "apache_ii",
    "calibration_curve",
    "episode_scores",
    "evaluate",
    "mews",
    "sepsis_utility",
    "sofa",
    "threshold_for_tpr",
    "with_landmarks",
]
__all__ += list(_NEEDS_SKLEARN)


def __getattr__(name: str) -> Any:
    if name not in _NEEDS_SKLEARN:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("sklearn", "baselines")
    if name == "HiddenMarkov":
        require("hmmlearn", "baselines")
    return getattr(importlib.import_module(f"{__name__}.{_NEEDS_SKLEARN[name]}"), name)


def __dir__() -> list[str]:
    return __all__
