"""A variant of your own: each patient has a baseline, which shifts the streams in every state.

    python models/personal_baseline.py START.json OBSERVATIONS EPISODES POSTERIOR.nc

It shows parameters that differ between episodes: with `groups="episode"` an expression can have a
leading axis over them. Leaving an episode out then changes the posterior of its own parameters
greatly, so the report will warn that PSIS-LOO is unreliable.
"""

import sys

import pymc as pm

import hasmm_ppl as hp
from hasmm_ppl import bayes


def build(cohort: hp.Cohort, start: hp.HASMM) -> pm.Model:
    scales = bayes.Scales.of(cohort, start)
    coords = {"state": start.states, "stream": start.streams, "episode": cohort.episodes.tolist()}
    with pm.Model(coords=coords) as model:
        mean = pm.Normal(
            "mean",
            scales.centre,
            2 * scales.spread,
            dims=("state", "stream"),
            initval=start.parameters.mean,
        )
        between = pm.HalfNormal("between_patients", scales.spread / 2, dims="stream")
        baseline = between * pm.Normal("baseline_z", dims=("episode", "stream"))
        by_episode = mean + baseline[:, None, :]
        bayes.CohortDistribution("episodes", start, cohort, groups="episode", mean=by_episode)
    return model


if __name__ == "__main__":
    start, observations, episodes, out = sys.argv[1:]
    tree = bayes.sample(build(hp.read_cohort(observations, episodes), hp.HASMM.load(start)))
    bayes.save_posterior(tree, out)
    print(bayes.report(tree))
