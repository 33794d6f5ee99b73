import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom, fisher_exact

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.quantities import select_paths
from hasmm_ppl.checks.statistics import two_proportions_p_value

pytest.importorskip("pymc")
MODEL = checks.example_model()
COHORT = checks.Design(known=0.1).simulate(MODEL, 3, np.random.default_rng(0)).cohort


@pytest.fixture(scope="module")
def reference():
    return checks.reference_posterior(MODEL, COHORT, draws=500, seed=0)


def repeating(times):
    def sampler(model, cohort, *, draws, seed):
        paths = hp.sample_paths(model, cohort, draws=draws // times, seed=seed)
        return select_paths(paths, draws=np.arange(draws) // times)

    return sampler


@pytest.mark.slow
def test_the_exact_sampler_matches(reference, tmp_path):
    result = checks.assert_matches_reference(hp.sample_paths, MODEL, COHORT, reference=reference)
    states = result.isel(quantity=result.kind == "state")
    assert states.sampler.sum() == pytest.approx(3 * 7)
    checks.save_result(result, tmp_path / "result.nc")
    xr.testing.assert_identical(checks.load_result(tmp_path / "result.nc"), result)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [published.sample_paths, checks.PLANTED_FAULTS["beta ignored"]])
def test_wrong_samplers_do_not(reference, sampler):
    with pytest.raises(AssertionError, match=r"most clearly 'episode \d: "):
        checks.assert_matches_reference(sampler, MODEL, COHORT, reference=reference, draws=1000)


@pytest.mark.slow
def test_autocorrelation_is_allowed_for(reference):
    options = {"reference": reference, "draws": 20_000, "seed": 0}
    checks.assert_passes(checks.compare_with_reference(repeating(20), MODEL, COHORT, **options))
    stuck = checks.compare_with_reference(repeating(400), MODEL, COHORT, **options)
    assert stuck.verdict == "inconclusive" and "effective draws" in stuck.reason


@pytest.mark.slow
def test_a_reference_for_other_episodes_is_refused(reference):
    with pytest.raises(hp.InputError, match="another model or cohort"):
        checks.compare_with_reference(hp.sample_paths, MODEL, COHORT.take([0]), reference=reference)


@pytest.mark.slow
@pytest.mark.parametrize("probability", [1e-4, 0.01, 0.5])
def test_the_two_sample_test_holds_its_level_for_rare_events(probability):
    rng, trials = np.random.default_rng(1), 2000
    a, b = rng.binomial(20_000, probability, trials), rng.binomial(500, probability, trials)
    p_value = two_proportions_p_value(a, 20_000, b, 500)
    assert (p_value <= 0.05).sum() <= binom.isf(1e-3, trials, 0.05)
    table = [[a[0], 20_000 - a[0]], [b[0], 500 - b[0]]]
    tails = [fisher_exact(table, side).pvalue for side in ("less", "greater")]
    assert p_value[0] == pytest.approx(min(1, 2 * min(tails)))
