"""Matplotlib plots, in which each state always has the same colour.

A plot with one panel draws on `ax` and returns it. A plot with several panels draws on `axes`, one
for each panel, and returns them as a flat array. Without that argument, it makes a new figure.
Input that does not suit a plot raises an `InputError`.
"""

# ruff: noqa: E402
from hasmm_ppl._arguments import require

require("matplotlib", "plots")

from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots.answers import (
    ending_curves,
    expected_time,
    hazard_curves,
    hazard_ratios,
    occupancy,
    prevalence,
)
from hasmm_ppl.plots.cohorts import endings, lengths, paths
from hasmm_ppl.plots.diagnostics import (
    calibration,
    filter_calibration,
    precision_recall,
    rank_ecdfs,
    sampler_against_reference,
    trace,
)
from hasmm_ppl.plots.episodes import episode, forecast, risk, state_probabilities, stream
from hasmm_ppl.plots.models import (
    kernels,
    stay_distributions,
    stream_correlations,
    transition_functions,
)

__all__ = [
    "calibration",
    "ending_curves",
    "endings",
    "episode",
    "expected_time",
    "filter_calibration",
    "forecast",
    "hazard_curves",
    "hazard_ratios",
    "kernels",
    "lengths",
    "occupancy",
    "paths",
    "precision_recall",
    "prevalence",
    "rank_ecdfs",
    "risk",
    "sampler_against_reference",
    "state_colours",
    "state_probabilities",
    "stay_distributions",
    "stream",
    "stream_correlations",
    "trace",
    "transition_functions",
]
