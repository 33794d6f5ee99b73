"""Cohorts, paths, readers and simulation."""

from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.simulation import Simulation, simulate

__all__ = ["Cohort", "Paths", "Simulation", "simulate"]
