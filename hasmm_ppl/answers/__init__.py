"""The summaries that multi-state analyses report, as labelled arrays computed from a model.

`bands` adds confidence intervals from a fit, or credible intervals from a posterior.
"""

from hasmm_ppl.answers.course import (
    ending_curves,
    expected_time,
    expected_visits,
    life_expectancy,
    occupancy,
    reach_probability,
    time_to_reach,
    transition_probabilities,
)
from hasmm_ppl.answers.forecasts import forecast
from hasmm_ppl.answers.hazards import hazard_curves, nelson_aalen
from hasmm_ppl.answers.prevalence import expected_prevalence, observed_prevalence
from hasmm_ppl.answers.ratios import hazard_ratios
from hasmm_ppl.answers.uncertainty import bands

__all__ = [
    "bands",
    "ending_curves",
    "expected_prevalence",
    "expected_time",
    "expected_visits",
    "forecast",
    "hazard_curves",
    "hazard_ratios",
    "life_expectancy",
    "nelson_aalen",
    "observed_prevalence",
    "occupancy",
    "reach_probability",
    "time_to_reach",
    "transition_probabilities",
]
