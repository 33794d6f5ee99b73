"""Posteriors are ranked only if their likelihoods are densities of one thing."""

import json

import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import bayes
from tests.exact.test_jacobian import one_state
from tests.examples import ROOT

KEPT = ROOT / "tests" / "formats" / "posterior-v2.nc"
"""It is `sampled(LOGGED, skewed_cohort())`."""
LOGGED = one_state(3, 1, transforms={"x": {"log": True}})


def skewed_cohort():
    return hp.simulate(LOGGED, 12, seed=1, rate=0.5).cohort


def sampled(start, cohort):
    options = {"route": "laplace", "draws": 50, "chains": 1, "seed": 1, "workers": 1}
    return bayes.sample(cohort, start=start, markov=True, **options)


def with_start(tree, start):
    other = tree.copy()
    other.attrs["start"] = json.dumps(start.to_dict())
    return other


def test_the_kept_file_of_version_2_opens_with_densities_of_the_data_as_given():
    tree = bayes.load_posterior(KEPT)
    with xr.open_datatree(KEPT, engine="h5netcdf") as stored:
        xr.testing.assert_identical(tree, stored.load())
    right = hp.log_likelihood(bayes.posterior_models(tree)[0], skewed_cohort())
    np.testing.assert_allclose(tree["log_likelihood"]["episodes"][0, 0], right)


def test_a_posterior_of_version_1_gains_the_jacobian_once(tmp_path):
    tree, cohort = bayes.load_posterior(KEPT), skewed_cohort()
    logs = np.bincount(cohort.episode_of_observation, np.log(cohort.values[:, 0]), len(cohort))
    old = tree.copy(deep=True)
    old.attrs["version"] = 1
    old["log_likelihood"]["episodes"].values += logs
    old["diagnostics"]["elpd_loo"].values += logs
    assert bayes.compare({"old": old, "new": tree}).difference.max() < 1e-9
    old.to_netcdf(tmp_path / "old.nc", engine="h5netcdf")
    for _ in range(2):
        loaded = bayes.load_posterior(tmp_path / "old.nc")
        for group in ("log_likelihood", "diagnostics"):
            xr.testing.assert_allclose(loaded[group].dataset, tree[group].dataset)
        bayes.save_posterior(loaded, tmp_path / "old.nc")


def test_a_density_is_not_ranked_against_a_probability_or_that_of_clipped_values():
    tree, content = bayes.load_posterior(KEPT), one_state(0, 1).to_dict()
    content["states"][0]["emission"] = [{"family": "count", "streams": ["x"], "mean": 20}]
    starts = {
        "a probability and which a density": hp.HASMM.from_dict(content),
        "their clipping": one_state(3, 1, transforms={"x": {"log": True, "upper": 50}}),
    }
    for cause, start in starts.items():
        with pytest.raises(hp.InputError, match=cause):
            bayes.compare({"one": tree, "other": with_start(tree, start)})


@pytest.mark.slow
@pytest.mark.parametrize("skewed", [False, True])
def test_loo_prefers_the_logarithm_only_of_skewed_measurements(skewed):
    truth = LOGGED if skewed else one_state(100, 625)
    cohort = hp.simulate(truth, 60, seed=1, rate=0.5).cohort
    values = cohort.values
    starts = {
        "raw": one_state(values.mean(), values.var()),
        "log": one_state(
            np.log(values).mean(), np.log(values).var(), transforms={"x": {"log": True}}
        ),
    }
    table = bayes.compare({name: sampled(start, cohort) for name, start in starts.items()})
    assert table.index[0] == ("log" if skewed else "raw")
