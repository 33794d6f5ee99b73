"""The answers that multi-state analyses ask for, each a labelled array that a model determines.

`bands` gives any of them intervals from a fit, or bands from a posterior.
"""

from hasmm_ppl.answers.course import ending_curves, expected_time, occupancy
from hasmm_ppl.answers.forecasts import forecast
from hasmm_ppl.answers.prevalence import expected_prevalence, observed_prevalence
from hasmm_ppl.answers.ratios import hazard_ratios
from hasmm_ppl.answers.uncertainty import bands

__all__ = [
    "bands",
    "ending_curves",
    "expected_prevalence",
    "expected_time",
    "forecast",
    "hazard_ratios",
    "observed_prevalence",
    "occupancy",
]
