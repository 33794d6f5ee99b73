"""The scales of the data. A fit's defaults are relative to these, so units do not affect it."""

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.seams import Rows, Units

_NORMAL_90_PERCENT_WIDTH = 3.29


def units_of(records: Records) -> Units:
    """The typical episode length, and each stream's median and robust spread."""
    seen = [column[~np.isnan(column)] for column in records.values.T]
    terms = records.periods()[2]
    return Units(
        time=typical_length(records),
        centre=np.array([np.median(values) if values.size else 0.0 for values in seen]),
        spread=np.array([_spread(values) for values in seen]),
        term_spread=np.where(_varies(terms), terms.std(axis=0), 1.0),
    )


def count_readings(records: Records) -> int:
    """The number of values that were measured."""
    return int(np.count_nonzero(~np.isnan(records.values)))


def typical_length(records: Records) -> float:
    """The mean episode length, in which no episode counts for more than 20 times the median."""
    lengths = records.end_time[records.end_time > 0]
    return float(np.minimum(lengths, 20 * np.median(lengths)).mean()) if lengths.size else 1.0


def typical_gap(records: Records) -> float:
    """The median time between an episode's observations, or else the typical episode length."""
    rows = Rows(records.times, records.values, records.offsets)
    return rows.typical_gap() or typical_length(records)


def _spread(values: Floats) -> float:
    if values.size == 0:
        return 1.0
    if not _varies(values):
        return abs(float(values[0])) or 1.0
    ends = np.quantile(values, [0.05, 0.95])
    return float(np.ptp(ends) / _NORMAL_90_PERCENT_WIDTH if _varies(ends) else values.std())


def _varies(values: Floats) -> np.ndarray:
    """Whether each column differs by more than rounding."""
    return np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
