"""Algorithms 2 to 7 of Alaa and van der Schaar, with errata corrected and approximations kept.

The filter, the sampler and the fit are biased, and serve as controls for the exact ones. The
interval probabilities are exact. Each module states its corrections, and docs/paper.md lists all.
"""

from hasmm_ppl.published.backward import sample_paths
from hasmm_ppl.published.lagged_filter import forward_filter
from hasmm_ppl.published.mcem import fit
from hasmm_ppl.published.table import TransitionTable, interval_probabilities, transition_table

__all__ = [
    "TransitionTable",
    "fit",
    "forward_filter",
    "interval_probabilities",
    "sample_paths",
    "transition_table",
]
