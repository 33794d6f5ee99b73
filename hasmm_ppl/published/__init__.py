"""Algorithms 2 to 7 of Alaa and van der Schaar, with their slips repaired and their bias kept.

The filter, the sampler and the fit are controls, against which the exact ones are measured. The
interval probabilities are exact. Each module states its repairs; docs/paper.md lists them all.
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
