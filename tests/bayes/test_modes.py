"""The search for other modes trusts the frozen mesh only where it is right."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from hasmm_ppl import bayes
from hasmm_ppl.bayes.inference import laplace
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import ModelGraph

pytestmark = pytest.mark.slow


def test_a_peak_where_a_stay_is_far_briefer_than_a_cell_is_no_mode(truth, cohort, monkeypatch):
    with pm.Model() as model:
        pace = pm.NormalMixture("pace", [0.01, 0.99], [0, 5], 0.01, initval=0.0)
        pm.Potential("lure", pt.switch(pace > 2.5, 1e4, 0.0))
        rate = truth.parameters.rate * pt.exp(pace * np.array([0, 1, 0]))
        bayes.CohortDistribution("episodes", truth, cohort, rate=rate)
    graph = ModelGraph(model)
    density, known = laplace.approximate(LogPosterior(graph, graph.likelihood))

    def found():
        return laplace.other_modes(density, known, 2, np.random.default_rng(1))

    assert found() == []
    monkeypatch.setattr(laplace, "_is_resolved", lambda *_: True)
    [peak] = found()
    assert (density.likelihood.refined(density.models(peak.mean), 1) == -np.inf).all()
