"""A variant of your own: the states' Gamma shapes share a prior whose centre is learned.

    python models/related_shapes.py START.json OBSERVATIONS EPISODES POSTERIOR.nc

It shows the simplest way to make a variant: keep `build_model`, and replace one prior by a
function. A `typical_shape` above 1 says that sojourn times are more regular than a Markov
model allows.
"""

import sys

import pymc as pm
import pytensor.tensor as pt

import hasmm_ppl as hp
from hasmm_ppl import bayes


def related(name: str, dims: tuple[str, ...]) -> pt.TensorVariable:
    typical = pm.LogNormal("typical_shape", 0, 0.8)
    return pm.LogNormal(name, pt.log(typical), 0.3, dims=dims)


def build(cohort: hp.Cohort, start: hp.HASMM) -> pm.Model:
    return bayes.build_model(cohort, start=start, priors={"shape": related})


if __name__ == "__main__":
    start, observations, episodes, out = sys.argv[1:]
    tree = bayes.sample(build(hp.read_cohort(observations, episodes), hp.HASMM.load(start)))
    bayes.save_posterior(tree, out)
    print(bayes.report(tree))
