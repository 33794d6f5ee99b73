"""Standardising columns that have gaps and recording errors."""

from typing import NamedTuple

import numpy as np

TAIL = 0.002


class Scaling(NamedTuple):
    """Clips each column to its training range, less the extreme tails, and standardises it."""

    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, table: np.ndarray) -> "Scaling":
        table = np.where(np.isnan(table).all(axis=0), 0, table)
        lower, upper = np.nanquantile(table, [TAIL, 1 - TAIL], axis=0).astype(table.dtype)
        clipped = np.clip(table, lower, upper)
        spread = np.where(upper > lower, np.nanstd(clipped, axis=0), 1)
        return cls(lower, upper, np.nanmean(clipped, axis=0), spread)

    def apply(self, table: np.ndarray) -> np.ndarray:
        """Missing stays missing."""
        return (np.clip(table, self.lower, self.upper) - self.centre) / self.spread

    def fill(self, table: np.ndarray) -> np.ndarray:
        """Missing becomes the training mean."""
        return np.nan_to_num(self.apply(table), copy=False)
