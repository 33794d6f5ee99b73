"""Cohorts, paths, readers and simulation."""

from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.reading import read_cohort, read_physionet_2012, read_physionet_2019
from hasmm_ppl.data.synthetic import Simulation, simulate
from hasmm_ppl.options.reading import SEPSIS_STREAMS, ReadingWarning, ReadOptions

__all__ = [
    "SEPSIS_STREAMS",
    "Cohort",
    "Paths",
    "ReadOptions",
    "ReadingWarning",
    "Simulation",
    "read_cohort",
    "read_physionet_2012",
    "read_physionet_2019",
    "simulate",
]
