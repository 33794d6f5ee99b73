import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.checks import Design, reference_model, reference_posterior
from hasmm_ppl.checks.evidence import evidence_by_episode
from hasmm_ppl.checks.reversible_jump import log_density, starting_path, target_of
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from tests.examples import CASES, load_case, one_episode, random_model

pytestmark = pytest.mark.slow
pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
WITH_POSTERIOR = [name for name, case in CASES.items() if "posterior" in case]


def test_the_chain_the_pymc_model_and_the_engine_have_one_density():
    from hasmm_ppl.checks.reference_pymc import complete_data

    rng = np.random.default_rng(1)
    model = random_model(1, kernel="matern32", informative=True, covariates=True)
    cohort = Design(censored=0.6, stopped=0.5, known=0.2).simulate(model, 8, rng).cohort
    assert None in cohort.outcome and "stable" in cohort.outcome and cohort.known_states
    state, duration = pytensor.tensor.lvector(), pytensor.tensor.dvector()
    for e, episode in enumerate(evidence_by_episode(model, cohort)):
        target = target_of(episode, model.allowed)
        possible = [starting_path(target, 15, rng) for _ in range(4)]
        stays = possible + [(rng.integers(4, size=len(s)), d) for s, d in possible]
        paths = hp.Paths.from_stays(
            [stays], episodes=[e], states=model.states, end_time=[episode.end_time]
        )
        engine = complete_log_density(model, bind(model, cohort.take([e])), paths)[0]
        assert np.isfinite(engine[:4]).all()
        np.testing.assert_allclose([log_density(target, *path) for path in stays], engine)
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            graph = pytensor.function([state, duration], complete_data(target, state, duration))
            np.testing.assert_allclose([graph(*path) for path in stays], engine)


def test_the_pymc_model_integrates_to_the_likelihood():
    """Its priors are a base measure, so the potential's mean under them is p(data) / cap."""
    model, cohort = load_case("duration-dependent")
    from hasmm_ppl.checks.reference_pymc import point_of

    target = target_of(next(evidence_by_episode(model, cohort)), model.allowed)
    cap, rng = 6, np.random.default_rng(2)
    pymc_model = reference_model(model, cohort, max_stays=cap)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        potential = pymc_model.compile_fn(pymc_model.potentiallogp, inputs=pymc_model.value_vars)
    # The potential is the chain's density times a factor for each n. Read those, then sum quickly.
    factor = {}
    while len(factor) < cap - 1:
        path = starting_path(target, 3 * cap, rng)
        if 1 < len(path[0]) <= cap:
            value = potential(point_of(target, *path, cap, rng))
            factor[len(path[0])] = value - log_density(target, *path)
    factor[1] = np.log(model.n_states)
    weights = []
    for n in rng.integers(1, cap + 1, 20_000):
        state = np.append(rng.integers(4, size=n - 1), target.outcome)
        duration = target.end_time * rng.dirichlet(np.ones(n))
        weights.append(log_density(target, state, duration) + factor[n] + np.log(cap / 4))
    ratio = np.exp(np.array(weights) - CASES["duration-dependent"]["log_likelihood"])
    error = ratio.std() / np.sqrt(len(ratio))
    assert error < 0.05 and abs(ratio.mean() - 1) < 3.3 * error


@pytest.mark.parametrize("name", WITH_POSTERIOR)
def test_the_reference_agrees_with_plain_monte_carlo(name):
    from validation.reference import against_known_posterior

    model, cohort = load_case(name)
    reference = reference_posterior(model, cohort, draws=400, seed=1)
    assert not reference.doubts
    result = against_known_posterior(reference, CASES[name]["posterior"], 1, 0.001)
    assert result.verdict == "pass", result.reason


def test_that_comparison_notices_a_wrong_model():
    from validation.reference import against_known_posterior

    model, cohort = load_case("duration-dependent")
    wrong = reference_posterior(model.replace(shape=1, rate=0.2), cohort, draws=200, seed=1)
    known = CASES["duration-dependent"]["posterior"]
    assert against_known_posterior(wrong, known, 1, 0.001).verdict == "fail"


def test_a_tight_cap_and_short_chains_are_reported():
    model, cohort = load_case("right-censored")
    reference = reference_posterior(model, cohort, draws=40, chains=2, max_stays=3, seed=1)
    assert reference.paths.n_stays.max() == 3
    assert reference.diagnostics.mass_at_cap.item() == (reference.paths.n_stays == 3).mean() > 0.1
    assert "cap" in reference.doubts[-1] and "effective draws" in reference.doubts[-2]


def test_a_seed_repeats_the_chains():
    model, cohort = load_case("three states")
    a, b = (reference_posterior(model, cohort, draws=100, seed=3).paths for _ in range(2))
    np.testing.assert_array_equal(a.duration, b.duration)
    assert len(np.unique(a.last_entry.reshape(4, -1)[:, -1])) == 4


def test_an_impossible_episode_is_named():
    model = random_model(1)
    known = {0: {"deteriorated"}}
    cohort = one_episode(model, [1.0], [[0.0, 0.0]], 5.0, "stable", known_states=known)
    with pytest.raises(hp.InputError, match="episode a: no possible path"):
        reference_posterior(model, cohort, seed=1)
