"""Prediction by simulation, where future measurements act on the hazards: equation (38).

`origins` gives the exact distribution of the current sojourn at a row. `futures` simulates onward
from there, through the compiled loop in `hidden`. `outlook` holds the options, and averages futures
until the standard error is small enough.
"""
