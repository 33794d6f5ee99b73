"""A variant of your own: the first stream's mean increases from each state to the next.

    python models/ordered_severity.py START.json OBSERVATIONS EPISODES POSTERIOR.nc

It shows a whole PyMC model written around `CohortDistribution`. Parameters that are not given to
the distribution are fixed at their values in the starting model.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import hasmm_ppl as hp
from hasmm_ppl import bayes


def build(cohort: hp.Cohort, start: hp.HASMM) -> pm.Model:
    scales, p = bayes.Scales.of(cohort, start), start.parameters
    with pm.Model(coords={"state": start.states, "worse_state": start.states[1:]}) as model:
        lowest = pm.Normal("lowest", scales.centre[0], 2 * scales.spread[0])
        rise = pm.Gamma("rise", 2, 2 / scales.spread[0], dims="worse_state")
        severity = lowest + pt.concatenate([np.zeros(1), rise]).cumsum()
        pm.Deterministic("severity", severity, dims="state")
        mean_stay = pm.LogNormal("mean_stay", np.log(scales.time), 1, dims="state")
        bayes.CohortDistribution(
            "episodes",
            start,
            cohort,
            mean=pt.as_tensor(p.mean)[:, 0].set(severity),
            rate=p.shape / mean_stay,
        )
    return model


if __name__ == "__main__":
    start, observations, episodes, out = sys.argv[1:]
    tree = bayes.sample(build(hp.read_cohort(observations, episodes), hp.HASMM.load(start)))
    bayes.save_posterior(tree, out)
    print(bayes.report(tree))
