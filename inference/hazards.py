"""The general model of the two ICU studies.

It has exponential sojourns and instant endings. The latest value of every stream acts on the
outcomes' hazards, with the same effect in all states. The states describe the measurements and
their rates. The risk always carries the latest values forward.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl import prognosis

Ramp = tuple[float, float]
BY_LIKELIHOOD = {
    "objective": "likelihood",
    "method": "lbfgs",
    "prior": "weak",
    # Without the floor, a state would take the one value at which a ventilator is often set.
    "options": hp.FitOptions(restarts=1, max_iterations=3, tolerance=1, variance_floor=0.1),
}


@dataclass(kw_only=True, repr=False, eq=False)
class Hazards(prognosis.HASMMScorer):
    """A HASMM that is given the clock as streams, and learns from a weighted sample of episodes."""

    ramps: tuple[Ramp, ...] = ()
    """Each makes a stream that rises from 0 to 1 between these two times."""
    others: float = 1.0
    """The sampling fraction of the episodes that are neither adverse nor longer than the ramps."""

    def _learn(self, cohort: hp.Cohort) -> None:
        rare = np.array(cohort.outcome) == self.adverse
        rare |= cohort.end_time > max((end for _, end in self.ramps), default=np.inf)
        probability = np.where(rare, 1.0, self.others)
        kept = np.random.default_rng(self.seed).random(len(cohort)) < probability
        sample = cohort.replace(covariates={"weight": 1 / probability}).take(kept)
        settings = self.get_params(deep=False) | {"weights": "weight"}
        del settings["ramps"], settings["others"]
        self.fit_ = prognosis.HASMMScorer(**settings).fit(self._with_clock(sample)).fit_
        self.model_ = self.fit_.model

    def _risk(self, cohort: hp.Cohort) -> np.ndarray:
        return super()._risk(self._with_clock(cohort))

    def _with_clock(self, cohort: hp.Cohort) -> hp.Cohort:
        clock = [np.interp(cohort.times, ramp, (0, 1)) for ramp in self.ramps]
        return cohort.replace(
            streams=(*cohort.streams, *map(_name, self.ramps)),
            values=np.column_stack([cohort.values, *clock]),
        )


def hazards(
    streams: Sequence[str],
    transient: int,
    emitted: Sequence[str],
    family: str,
    ramps: tuple[Ramp, ...] = (),
    **settings: Any,
) -> Hazards:
    """The scorer with this many transient states. Both studies have two outcomes."""
    between = [f"hazard_effect[*, state_{k + 1}, *]" for k in range(transient) if transient > 1]
    return Hazards(
        n_states=transient + 2,
        endings="instant",
        families={"*": None} | dict.fromkeys(emitted, family),
        kernel="white",
        independent=True,
        informative=transient > 1,
        clip=dict.fromkeys(streams, 0.02),
        varying=(*streams, *map(_name, ramps)),
        ramps=ramps,
        effects=("hazard",),
        future="held",
        fixed=("shape", "beta", *between),
        tied=("hazard_effect[*]",) * (transient > 1),
        **settings,
    )


def _name(ramp: Ramp) -> str:
    return "clock from {:g} to {:g}".format(*ramp)
