"""Categorical and count streams: their distributions, files, and way through the library."""

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind, model_value
from hasmm_ppl.emissions import Categorical, Count
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Values
from tests.examples import GENERAL, load_general

NAMES = list(GENERAL)[:3]
FAMILIES = {"grade": "categorical", "fever": "categorical", "visits": "count"}


def state(name, initial, rate, moves, grade, fever, visits):
    levels = {"grade": ["none", "mild", "severe"], "fever": [0, 1]}
    blocks = [
        {
            "family": "categorical",
            "streams": [k],
            "levels": levels[k],
            "probabilities": probabilities,
        }
        for k, probabilities in (("grade", grade), ("fever", fever))
    ]
    return {
        "name": name,
        "initial": initial,
        "sojourn": {"shape": 1, "rate": rate},
        "transitions": {target: {"eta": 0.0} for target in moves},
        "emission": [
            *blocks,
            {"family": "count", "streams": ["visits"], "mean": visits, "dispersion": 3.0},
        ],
    }


def graded():
    """No continuous stream; text levels; fewer levels in one stream; a probability of 0."""
    states = [
        state("well", 1.0, 0.15, ["died"], [0.8, 0.2, 0.0], [0.9, 0.1], 1.0),
        state("died", 0.0, 0.3, [], [0.1, 0.3, 0.6], [0.4, 0.6], 5.0),
    ]
    head = {"format": "hasmm-model", "version": 2, "streams": list(FAMILIES), "adverse": "died"}
    return hp.HASMM.from_dict(head | {"sampling": {"rate": 1.0}, "states": states})


@pytest.fixture(scope="module")
def synthetic():
    return hp.simulate(graded(), 80, seed=1, observed=0.8).cohort


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("name", NAMES)
def test_reference_cases(name, tol):
    (model, cohort), case = load_general(name), GENERAL[name]
    filtered = hp.forward_filter(model, cohort, tol=tol)
    computed = {
        "log_likelihood": hp.log_likelihood(model, cohort, tol=tol),
        "state_probability": filtered.state_probability,
        "risk": filtered.risk,
        "risk_within_5": hp.forward_filter(model, cohort, tol=tol, horizon=5).risk,
    }
    for key, values in computed.items():
        expected = np.reshape(case[key], values.shape)
        np.testing.assert_allclose(values, expected, rtol=0, atol=tol + case["error"])


@pytest.mark.parametrize("name", [*NAMES, "graded"])
def test_gradients_match_differences(name, synthetic):
    model, cohort = (graded(), synthetic.take([0, 1])) if name == "graded" else load_general(name)
    space, likelihood = Unconstrained(model), Likelihood(model, bind(model, cohort))
    x = space.vector(model.parameters)
    gradient = space.pull_back(x, likelihood.value_and_gradient(model.parameters)[1])
    chosen = np.isin(space.fields, ["probabilities", "mean_count", "dispersion"])
    steps = 1e-5 * np.eye(len(x))[chosen]
    up, down = (
        np.array([likelihood.values(space.parameters(x + sign * step)).sum() for step in steps])
        for sign in (1, -1)
    )
    assert chosen.any()
    np.testing.assert_allclose(gradient[chosen], (up - down) / 2e-5, rtol=1e-5, atol=1e-7)


COUNTS = Values(mean_count=np.array([2.5]), dispersion=np.array([1.5]))
LAWS = [
    (Count((0,)), COUNTS, stats.poisson(2.5)),
    (Count((0,), overdispersed=True), COUNTS, stats.nbinom(1.5, 1.5 / 4)),
    (
        Categorical((0,), (4, 1, 2)),
        Values(probabilities=np.array([[0.3, 0.7, 0.0, 0.0]])),
        stats.rv_discrete(values=([1, 4], [0.7, 0.3])),
    ),
]


@pytest.mark.parametrize(("block", "p", "law"), LAWS)
def test_laws_match_scipy(block, p, law):
    y = np.arange(8.0)[:, None]
    np.testing.assert_allclose(np.exp(block.log_density(y, p)), law.pmf(y))
    np.testing.assert_allclose(block.cdf(y, p), law.cdf(y))
    np.testing.assert_allclose(np.ravel(block.moments(p)), law.stats())
    draws = block.draw(np.arange(40_000.0), p, np.random.default_rng(1))[:, 0]
    band = np.sqrt(np.log(2 / 1e-3) / (2 * len(draws)))  # Dvoretzky, Kiefer and Wolfowitz.

    def distance(sample):
        return np.abs((sample <= y).mean(axis=1) - law.cdf(y[:, 0])).max()

    assert distance(draws) < band < distance(np.append(draws[2000:], np.zeros(2000)))


def test_files_keep_their_keys():
    for name in NAMES:
        written = load_general(name)[0].to_dict()["states"]
        for mine, theirs in zip(written, GENERAL[name]["model"]["states"], strict=True):
            assert mine["emission"] == theirs["emission"]
    fever = graded().to_dict()["states"][0]["emission"][1]
    assert (fever["levels"], fever["probabilities"]) == ([0, 1], [0.9, 0.1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"probabilities": [0.5, 0.2, 0.2]}, "must sum to 1"),
        ({"probabilities": [0.5, 0.5]}, "shape"),
        ({"probabilities": [1.1, -0.1, 0]}, "negative"),
        ({"levels": ["a", "b", "a"]}, "distinct"),
        ({"levels": ["a", 1, [2]]}, "all numbers or all text"),
        ({"levels": "abc"}, "must be a list"),
        ({"streams": ["grade", "fever"]}, "each stream once"),
    ],
)
def test_a_bad_block_is_refused(change, message):
    content = graded().to_dict()
    content["states"][0]["emission"][0] |= change
    with pytest.raises(hp.InputError, match=message):
        hp.HASMM.from_dict(content)


def test_an_effect_on_a_mean_that_is_no_location_is_refused():
    content = graded().to_dict() | {"covariates": [{"name": "age"}]}
    content["states"][0]["effects"] = {"age": {"mean": [0, 0, 0.1]}}
    with pytest.raises(hp.InputError, match="effect on 'visits' must be 0"):
        hp.HASMM.from_dict(content)


def test_text_is_matched_by_name_and_not_by_position(synthetic):
    observations, episodes = synthetic.to_frames()
    assert set(observations.grade.dropna()) == {"none", "mild", "severe"}
    back = hp.Cohort.from_frames(observations, episodes, streams=list(FAMILIES))
    assert back.levels != synthetic.levels
    assert back.equals(synthetic)
    np.testing.assert_array_equal(bind(graded(), back).values, synthetic.values)
    assert [model_value(graded(), "grade", x) for x in ("severe", "Mild")] == [2, 1]
    assert np.isnan(model_value(graded(), "grade", None))


@pytest.mark.parametrize(
    ("stream", "reading", "message"),
    [
        ("grade", "fatal", r"'fatal', which is not one of its levels \(none, mild, severe\)"),
        ("fever", 2, r"2, which is not one of its levels \(0, 1\)"),
        ("visits", -1, "-1, but a count is a whole number"),
        ("visits", 2.5, "2.5, but a count is a whole number"),
    ],
)
def test_a_bad_measurement_is_named(synthetic, stream, reading, message):
    observations, episodes = synthetic.to_frames()
    observations.loc[synthetic.offsets[3], stream] = reading
    cohort = hp.Cohort.from_frames(observations, episodes, streams=list(FAMILIES))
    place = f"episode {cohort.episodes[3]}, time .*: '{stream}' is "
    with pytest.raises(hp.InputError, match=place + message):
        hp.log_likelihood(graded(), cohort)


def test_text_needs_levels_and_levels_take_no_transform(synthetic):
    with pytest.raises(hp.InputError, match=r"episode .*'grade' is .*takes numbers.*categorical"):
        hp.fit(synthetic, 2, families=FAMILIES | {"grade": "gaussian_process"})
    with pytest.raises(hp.InputError, match="take no transform"):
        bind(graded().replace(transforms={"visits": hp.Transform(upper=3)}), synthetic)


def test_a_fit_fixes_zeros_and_recovers_the_rest(synthetic):
    fitted = hp.fit(synthetic, start=graded(), fixed=["shape"], seed=1)
    assert fitted.model.parameters.probabilities[0, 0, 2] == 0

    def log_likelihood(model):
        return float(hp.log_likelihood(model, synthetic).sum())

    limit = stats.chi2.isf(1e-3, len(Unconstrained(graded(), ["shape"]))) / 2
    best, wrong = log_likelihood(fitted.model), graded().replace(dispersion=30)
    assert 0 < best - log_likelihood(graded()) < limit < best - log_likelihood(wrong)
