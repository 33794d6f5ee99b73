"""The options that say how a prediction treats the future, and averages over simulated futures."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np

from hasmm_ppl._arguments import check_probability, checked_times, generator
from hasmm_ppl._names import listing
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.ahead import GROUP
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.forecast.futures import MOST_VISITS, Futures, Simulator
from hasmm_ppl.exact.forecast.hidden import MOST_TRANSITIONS
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.model import HASMM

STANDARD_ERROR = 0.005
_SPARE, _MOST_GROWTH = 1.1, 8
_FIRST_ROUND = 2.5  # The first round's futures, times the standard error.
_MOST_VARIANCE = 4.0  # Only an expected time, relative to its total, can have more than 1 / 4.
_ORIGINS_AT_ONCE = 256
_watched: ContextVar[list["Outlook"] | None] = ContextVar("forecasts", default=None)


class Forecasting(TypedDict, total=False):
    """The options of `forward_filter` that every prediction takes."""

    future: str | None
    visits: Any
    standard_error: float
    seed: Seed


@contextmanager
def forecasts_made() -> Iterator[list["Outlook"]]:
    """Record the forecasts made in this context, since they are not smooth in the parameters."""
    token = _watched.set(made := list[Outlook]())
    try:
        yield made
    finally:
        _watched.reset(token)


@dataclass(frozen=True)
class Outlook:
    """`Forecasting`, checked and resolved for a model."""

    future: str
    """It is also "held" if the model has nothing to forecast."""
    visits: float | tuple[float, ...] | None
    standard_error: float
    seed: int

    @classmethod
    def of(
        cls,
        model: HASMM,
        future: str | None = None,
        visits: Any = None,
        standard_error: float = STANDARD_ERROR,
        seed: Seed = 0,
    ) -> "Outlook":
        if future not in (None, "forecast", "held"):
            raise InputError(f"future is 'forecast' or 'held', not {future!r:.60}")
        if visits is not None and future == "held":
            raise InputError("visits have no effect with future='held'; give only one of the two")
        if isinstance(visits, Real):
            if isinstance(visits, bool) or not 0 < float(visits) < math.inf:
                raise InputError(f"visits must be a positive interval or times, not {visits!r}")
            visits = float(visits)
        elif visits is not None:
            times = checked_times("visits", visits) if np.size(visits) else np.empty(0)
            visits = tuple(np.unique(times).tolist())
        future = future or ("forecast" if visits is not None else model.future)
        rng = generator(seed)
        # Spawning a child does not advance the caller's generator.
        seed = int(seed if isinstance(seed, Integral) else rng.spawn(1)[0].integers(2**53))
        error = check_probability("standard_error", standard_error)
        outlook = cls(future if model.internal else "held", visits, error, seed)
        if outlook.forecasts and visits is None and model.sampling is None:
            raise InputError(
                f"the model has no rate of measurement, so it cannot forecast "
                f"{listing(model.internal)}, on which its hazards depend; give it a sampling rate, "
                "plan the visits with visits (--visits), or hold the latest values with "
                "future='held' (--future held)"
            )
        if outlook.forecasts and (made := _watched.get()) is not None:
            made.append(outlook)
        return outlook

    @property
    def forecasts(self) -> bool:
        return self.future == "forecast"

    def about(self, model: HASMM) -> dict[str, str]:
        """The attributes that say how the varying covariates were treated, if there are any."""
        forecast = list(model.internal) * self.forecasts
        held = [c.name for c in model.covariates if c.varying and c.name not in forecast]
        if not forecast:
            note = "Varying covariates are held at their latest values."
            return {"future": "held", "note": note} if held else {}
        note = f"Future measurements are forecast: {listing(forecast)}."
        note += f" Held at their latest values: {listing(held)}." * bool(held)
        return {"future": "forecast", "note": note}

    def simulator(self, model: HASMM, origins: Origins, **options: Any) -> Simulator:
        return Simulator(model, origins, self.visits, self.forecasts, **options)

    def risk(self, records: Records, model: HASMM, horizon: float, rows: Any = None) -> Floats:
        """(R, 2) the risk at these rows, by default the cohort's, and its standard error."""
        rows = np.flatnonzero(~records.added) if rows is None else np.array(rows)
        if not len(rows):
            return np.empty((0, 2))
        origins, adverse = Origins.of(model, records, rows), model.states.index(model.adverse)
        mean, error = self.average(
            self.simulator(model, origins, eventual=horizon == math.inf),
            origins.times[:, None] + horizon,
            lambda futures: futures.hidden.ended[:, [adverse]],
        )
        return np.column_stack([mean[:, 0, 0], error])

    def average(
        self,
        simulator: Simulator,
        stops: Floats,
        read: Callable[[Futures], Floats],
        relative: bool = False,
    ) -> tuple[Floats, Floats]:
        """(R, G, Q) means of the (B, Q) values `read` at (R, G) increasing times, and (R,) errors.

        Each origin gets groups of antithetic pairs until its largest standard error is small
        enough. If `relative` is set, that is relative to the sum of its means. The variance
        includes one extra future at the far extreme, since a rare course may not have been drawn.
        """
        fewest = math.ceil(_FIRST_ROUND / self.standard_error / GROUP)
        most = math.ceil(_MOST_VARIANCE / self.standard_error**2 / GROUP)
        done, wanted = np.zeros(len(stops), np.int64), np.full(len(stops), fewest)
        sums, lost = np.empty(0), np.zeros(len(stops))
        while (wanted > done).any():
            for futures in self._further(simulator, done, wanted, stops[:, -1]):
                by_group = _sums_by_group(futures, stops, read)
                sums = sums if sums.size else np.zeros((len(stops), *by_group.shape[1:]))
                np.add.at(sums, futures.origin[::GROUP], by_group)
                np.add.at(lost, futures.origin, futures.hidden.lost)
            done, size = wanted, wanted * GROUP
            mean, square = np.moveaxis(sums, 2, 0) / (size / 2)[:, None, None]
            unit = mean.sum(axis=2).max(axis=1) if relative else 1.0
            variance = (square - mean**2).max(axis=(1, 2)).clip(0) / (size / 2 - 1)
            error = np.sqrt(variance / unit**2 + 1 / size**2)
            allowed = self.standard_error - check_lost(lost / size, self.standard_error)
            growth = np.minimum(_SPARE * (error / allowed) ** 2, _MOST_GROWTH)
            needed = np.minimum(np.ceil(done * growth).astype(np.int64), most)
            wanted = np.where(error > allowed, needed, done)
        if (error > allowed).any():
            warnings.warn(
                f"standard_error={self.standard_error:g} was not reached in {size.max():,} "
                f"futures; it is up to {error.max():.2g}",
                AccuracyWarning,
                stacklevel=3,
            )
        return mean, unit * (error + lost / size)

    def _further(
        self, simulator: Simulator, done: Ints, wanted: Ints, ends: Floats
    ) -> Iterator[Futures]:
        """Each origin's groups from `done` up to `wanted`. Both futures of a pair share a key."""
        origins, unsettled = simulator.origins, np.flatnonzero(wanted > done)
        for some in np.split(unsettled, range(_ORIGINS_AT_ONCE, len(unsettled), _ORIGINS_AT_ONCE)):
            keys = []
            for r in some:
                rng = np.random.default_rng([self.seed, origins.keys[r]])
                keys.append(rng.integers(2**63, size=(wanted[r], GROUP // 2))[done[r] :].repeat(2))
            origin, span = some.repeat((wanted - done)[some] * GROUP), (ends - origins.times).max()
            yield from simulator.batches(origin, np.concatenate(keys), True, span)


def _sums_by_group(futures: Futures, stops: Floats, read: Callable[[Futures], Floats]) -> Floats:
    """(groups, G, 2, Q) the sums of the pairs' means, and of their squares."""
    sums = []
    for stop in stops.T:
        futures.run_until(stop)
        pairs = read(futures).reshape(len(futures.origin) // GROUP, GROUP // 2, 2, -1).mean(axis=2)
        sums.append(np.stack([pairs.sum(axis=1), (pairs**2).sum(axis=1)], axis=1))
    return np.stack(sums, axis=1)


def check_lost(share: Floats, standard_error: float) -> Floats:
    """Return the share of the probability in abandoned futures, or refuse it if it is large."""
    if (share > standard_error / 2).any():
        raise InputError(
            f"{share.max():.1%} of the forecast had not ended after {MOST_VISITS:,} visits, or "
            f"{MOST_TRANSITIONS:,} transitions between two; give a shorter horizon, or hold the "
            "latest values with future='held' (--future held)"
        )
    return share
