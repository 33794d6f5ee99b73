"""Judging risk scores, and the scorers to compare a HASMM with.

The metrics and clinical scores need nothing more. The scikit-learn estimators come with the
'baselines' extra, and are loaded on first use.
"""

import importlib
from typing import Any

from hasmm_ppl._arguments import require
from hasmm_ppl.prognosis.alarms import alarm_curve, episode_scores, threshold_for_tpr
from hasmm_ppl.prognosis.calibration import calibration_curve
from hasmm_ppl.prognosis.evaluation import evaluate, with_landmarks

_LOADED_ON_USE = {
    "apache_ii": "clinical",
    "mews": "clinical",
    "sofa": "clinical",
    "sepsis_utility": "alarms",
    "as_samples": "scorer",
    "HASMMScorer": "scorer",
    "Bagging": "scorer",
    "GaussianProcessTest": "sequential",
    "GradientBoosting": "regression",
    "HiddenMarkov": "hidden_markov",
    "LandmarkCox": "regression",
    "Lasso": "regression",
    "Logistic": "regression",
    "RandomForest": "regression",
    "RecurrentNetwork": "sequential",
    "RothmanStyle": "regression",
}

__all__ = [
    "alarm_curve",
    "calibration_curve",
    "episode_scores",
    "evaluate",
    "threshold_for_tpr",
    "with_landmarks",
]
__all__ += list(_LOADED_ON_USE)


def __getattr__(name: str) -> Any:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _LOADED_ON_USE[name]
    if home not in ("clinical", "alarms"):
        require("sklearn", "baselines")
    if name == "HiddenMarkov":
        require("hmmlearn", "baselines")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return __all__
