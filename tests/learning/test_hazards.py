"""Fits with a hazard for each transition, on synthetic illness-death cohorts.

With exact times the likelihood is a product over the transitions, which is maximised here afresh.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.examples import slow_except
from tests.multistate import MIXED

MOVES = {"well": ["ill", "died"], "ill": ["died"]}
ONCE = {"seed": 1, "workers": 1}
PARTS = ["estimate", "lower", "upper"]


def illness_death(n=150, seed=1):
    """In mstate's rows. The labels of `band` are those that pandas.cut gives."""
    rng, rows = np.random.default_rng(seed), []
    for e, (age, older) in enumerate(zip(rng.normal(size=n), rng.random(n) < 0.5, strict=True)):
        onset, death = 4 * rng.weibull(0.8) / (1 + older), 9 * rng.weibull(1.5) * np.exp(-0.3 * age)
        later, first = onset + 3 * rng.weibull(1.2) * np.exp(-0.4 * age), min(onset, death, 8)
        spells = [("well", "ill", 0, first, onset), ("well", "died", 0, first, death)]
        spells += [("ill", "died", onset, min(later, 8), later)] * int(onset == first)
        band = "(40, 60]" if older else "(20, 40]"
        rows += [
            (e, i, j, start, stop, int(stop == at), age, band) for i, j, start, stop, at in spells
        ]
    columns = ["id", "from", "to", "Tstart", "Tstop", "status", "age", "band"]
    return pd.DataFrame(rows, columns=columns)


def read(table):
    return hp.read_cohort(table, covariates=["age", "band"])


TABLE = illness_death()
COHORT = read(TABLE)
MOVE, TIME = TABLE["from"] + ", " + TABLE["to"], (TABLE["Tstop"] - TABLE["Tstart"]).to_numpy()
EVENTS, AT_RISK = TABLE["status"].groupby(MOVE).sum(), pd.Series(TIME).groupby(MOVE).sum()
OLDER = "band=(40, 60]"


@functools.cache
def plain(hazards):
    return hp.fit(COHORT, moves=MOVES, hazards=hazards, **ONCE)


def regression(log_rate, log_shape):
    """The maximum of a Weibull regression with these two design matrices, and Wald limits."""
    x, z = (np.array(each, float).T for each in (log_rate, log_shape))

    def loss(b):
        linear, shape = x @ b[: x.shape[1]], np.exp(z @ b[x.shape[1] :])
        log_hazard = linear + np.log(shape) + (shape - 1) * np.log(TIME)
        return np.exp(linear) @ TIME**shape - TABLE["status"].to_numpy() @ log_hazard

    top = optimize.minimize(loss, np.zeros(x.shape[1] + z.shape[1]))
    curvature = optimize.approx_fprime(top.x, lambda b: optimize.approx_fprime(b, loss, 1e-4), 1e-4)
    error = np.sqrt(np.diag(np.linalg.inv(curvature)))
    return -top.fun, top.x[:, None] + np.outer(error, stats.norm.ppf([0.5, 0.025, 0.975]))


@pytest.mark.parametrize("method", slow_except(["auto", "mcem"], "auto"))
def test_laws_and_covariates_by_transition_and_a_shared_effect_are_a_regression(method):
    fit = hp.fit(
        COHORT,
        moves=MOVES,
        hazards={"well -> *": "weibull", "*": "exponential"},
        covariates={"* -> died": ["age"], "well -> ill": "band"},
        tied=["hazard_effect[*, died, age]"],
        method=method,
        **ONCE,
    )
    onset, death, later = (MOVE.eq(move) for move in ("well, ill", "well, died", "ill, died"))
    effects = TABLE["age"] * ~onset, onset & (TABLE["band"] == "(40, 60]")
    height, limits = regression([*effects, onset, death, later], [onset, death])
    assert fit.converged and fit.n_parameters == 7
    assert fit.log_likelihood == pytest.approx(height, abs=2e-3 if method == "auto" else 0.1)
    table, tolerance = fit.intervals()[PARTS], 0.01 if method == "auto" else 0.03
    names = "hazard_effect[ill, died, age]", f"hazard_effect[well, ill, {OLDER}]"
    np.testing.assert_allclose(table.loc[list(names)], limits[:2], atol=tolerance)
    shapes = table.filter(like="transition_shape", axis=0)
    np.testing.assert_allclose(np.log(shapes), limits[5:], atol=tolerance)
    ratios = answers.bands(fit, answers.hazard_ratios).to_dataframe()[PARTS]
    np.testing.assert_allclose(np.log(ratios.loc["well -> died", "age"]), limits[0], atol=tolerance)
    assert (ratios.loc[[("well -> ill", "age"), ("ill -> died", OLDER)]] == 1).all(axis=None)


def test_single_intensities_are_estimated_fixed_and_tied():
    table = plain("exponential").intervals().loc["transition_rate[" + EVENTS.index + "]"]
    np.testing.assert_allclose(table["estimate"], EVENTS / AT_RISK, rtol=2e-3)
    np.testing.assert_allclose(table["standard_error"], EVENTS**0.5 / AT_RISK, rtol=5e-3)
    asked = {"fixed": {"transition_rate[well, ill]": 0.3}, "tied": ["transition_rate[*, died]"]}
    rate = hp.fit(COHORT, hazards="exponential", **asked, **ONCE).intervals()["estimate"]
    deaths = ["well, died", "ill, died"]
    assert rate["transition_rate[well, ill]"] == 0.3
    for move in deaths:
        right = EVENTS[deaths].sum() / AT_RISK[deaths].sum()
        assert rate[f"transition_rate[{move}]"] == pytest.approx(right, rel=2e-3)


def test_exponential_hazards_are_nested_in_weibull_ones():
    each = [MOVE.eq(move) for move in EVENTS.index]
    right = 2 * (regression(each, each)[0] - EVENTS @ (np.log(EVENTS / AT_RISK) - 1))
    statistic, df, _, note = hp.likelihood_ratio_test(plain("exponential"), plain("weibull"))
    assert (df, note) == (3, "") and statistic == pytest.approx(right, abs=0.01)


@pytest.mark.slow
def test_what_is_not_nested_in_other_hazards_is_refused():
    with pytest.raises(hp.InputError, match="is exponential in one and lognormal"):
        hp.likelihood_ratio_test(plain("exponential"), plain("lognormal"))
    tied = hp.fit(COHORT, hazards="exponential", covariates="age", tied="transition_rate[*, died]")
    with pytest.raises(hp.InputError, match="only the larger ties transition_rate"):
        hp.likelihood_ratio_test(plain("exponential"), tied)


@pytest.mark.slow
def test_an_added_transition_is_on_the_boundary():
    """Seen yearly, a death from `well` may always have come through `ill`."""
    cohort = hp.simulate(
        plain("exponential").model,
        100,
        seed=2,
        censor_at=8,
        visits=[(np.arange(9.0), np.ones((9, 0), bool))] * 100,
        exact=True,
    ).cohort
    rows, episodes = cohort.to_frames()
    cohort = hp.read_cohort(rows[rows["time"] % 1 == 0].drop(columns="exact"), episodes)
    through = {"well": ["ill"], "ill": ["died"]}
    small, large, shaped = (
        hp.fit(cohort, moves=moves, hazards=hazards, **ONCE)
        for moves, hazards in (
            (through, "exponential"),
            (MOVES, "exponential"),
            (MOVES, {"well -> died": "weibull", "*": "exponential"}),
        )
    )
    result = hp.likelihood_ratio_test(small, large)
    assert result.p_value == pytest.approx(stats.chi2(1).sf(result.statistic) / 2)
    assert result.statistic > 0 and "boundary" in result.note and "half" in result.note
    with pytest.raises(hp.InputError, match="added transition has 2 parameters"):
        hp.likelihood_ratio_test(small, shaped)


@pytest.mark.slow
@pytest.mark.parametrize("hazards", ["exponential", "weibull", "gamma", "lognormal"])
def test_a_fit_does_not_depend_on_units_or_on_the_order_of_the_rows(hazards):
    days = TABLE.assign(Tstart=TABLE["Tstart"] * 365, Tstop=TABLE["Tstop"] * 365)
    days = days.assign(age=50 + 1e4 * days["age"]).sample(frac=1, random_state=0)
    first, second = (
        hp.fit(cohort, hazards=hazards, covariates=["age"], **ONCE)
        for cohort in (COHORT, read(days))
    )
    assert first.converged and second.converged
    shift = EVENTS.sum() * np.log(365)
    assert second.log_likelihood + shift == pytest.approx(first.log_likelihood, abs=5e-3)
    np.testing.assert_allclose(*(fit.summary().effects["z"] for fit in (first, second)), atol=0.03)


@pytest.mark.slow
def test_a_transition_that_never_happens_has_an_intensity_of_0_and_a_profile_limit():
    fit = hp.fit(COHORT, moves=MOVES | {"ill": ["well", "died"]}, hazards="exponential", **ONCE)
    never = fit.intervals().loc["transition_rate[ill, well]", PARTS]
    np.testing.assert_allclose(never, [0, 0, 1.9207 / AT_RISK["ill, died"]], rtol=0.01)


@pytest.mark.slow
def test_both_methods_reach_one_maximum_with_hidden_states_of_every_kind(tmp_path):
    truth = MIXED.given({"age": 60})
    cohort = hp.simulate(truth, 40, seed=1, rate=1, censor_at=6).cohort
    free = "transition_rate", "transition_scale", "transition_log_mean", "rate"
    asked = {"start": truth, "fixed": [k for k in truth.parameters if k not in free], **ONCE}
    asked["options"] = hp.FitOptions(tol=1e-3, tolerance=0.05)
    direct, sampled = (hp.fit(cohort, **asked, method=method) for method in ("auto", "mcem"))
    assert (direct.method, direct.converged) == ("lbfgs", True)
    assert direct.log_likelihood > hp.log_likelihood(truth, cohort).sum() + 0.5
    assert sampled.log_likelihood == pytest.approx(direct.log_likelihood, abs=0.3)


def test_a_start_keeps_its_hazards_and_a_checkpoint_knows_them(tmp_path):
    start, asked = plain("weibull").model, {"checkpoint": tmp_path / "fit.json", **ONCE}
    again = hp.fit(COHORT, start=start, hazards="weibull", **ONCE)
    assert again.log_likelihood == pytest.approx(plain("weibull").log_likelihood, abs=2e-3)
    with pytest.raises(hp.InputError, match="conflicts with start"):
        hp.fit(COHORT, start=start, hazards="gamma")
    assert hp.fit(COHORT, hazards="exponential", **asked).converged
    with pytest.raises(hp.InputError, match="differs in hazards"):
        hp.fit(COHORT, hazards="weibull", **asked)


def test_a_state_that_stays_names_keeps_its_sojourn_distribution():
    fit = hp.fit(COHORT, moves=MOVES, hazards="weibull", stays={"ill": "weibull"}, **ONCE)
    assert fit.model.stays == ("hazards", "weibull", "instant")
    assert fit.log_likelihood == pytest.approx(plain("weibull").log_likelihood, abs=5e-3)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"hazards": "weibul"}, "distribution of a hazard is one of"),
        ({"hazards": ["weibull"]}, "hazards must be like"),
        ({"hazards": {"well": "weibull"}}, "names transitions as in"),
        ({"hazards": {"ill -> well": "weibull"}}, "the transitions are well -> ill, well -> died"),
        ({"hazards": {"well -> ill": "weibull"}}, "no distribution to well -> died"),
        (
            {"hazards": {"well -> *": "weibull", "* -> died": "gamma"}},
            "well -> died two distributions",
        ),
        ({"stays": "gamma"}, "and not both"),
        ({"covariates": {"* -> dead": ["age"]}}, r"covariates names '\* -> dead'"),
        ({"covariates": {"*": ["height"]}}, "covariates names 'height'"),
        ({"covariates": ["age"], "effects": ["stay"]}, "cannot have 'stay'"),
        ({"covariates": {"*": ["age"]}, "effects": ["initial"]}, 'effects needs "hazard"'),
        ({"fixed": ["shape[well]"]}, "that parameter is transition_shape"),
        ({"fixed": ["transition_shape[ill, well]"]}, "the model's entries are"),
    ],
)
def test_bad_requests_are_refused(asked, message):
    with pytest.raises(hp.InputError, match=message):
        hp.fit(COHORT, **{"moves": MOVES, "hazards": "weibull"} | asked)
