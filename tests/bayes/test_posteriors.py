"""Whole posteriors of the models that multi-state work starts from."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import hasmm_ppl as hp
from hasmm_ppl import bayes

pytestmark = pytest.mark.slow

MARKOV = {"endings": "instant", "fixed": ["shape", "beta"], "seed": 1, "workers": 1}
SHORT = {"markov": True, "tune": 40, "chains": 2, "searches": 1, "seed": 1, "workers": 1}


def rates(model):
    return (model.next_state_probability() / model.mean_stays()).to_series()


def test_a_panel_of_seen_states_has_a_posterior_about_its_fit():
    rng, rows = np.random.default_rng(5), []
    left = rng.exponential(1 / 0.3, 60)
    died = left + (rng.random(60) < 0.7) * rng.exponential(1 / 0.4, 60)
    for e in range(60):
        rows += [(e, t, "well" if t < left[e] else "ill") for t in np.arange(0, died[e])]
        rows += [(e, died[e], "died")]
    table, roles = (
        pd.DataFrame(rows, columns=["episode", "time", "state"]),
        ["known_state", "outcome"],
    )
    cohort = hp.read_cohort(table, columns=dict.fromkeys(roles, "state"), outcomes={"died": "died"})
    fit = hp.fit(cohort, moves={"well": ["ill", "died"], "ill": ["died"]}, **MARKOV)
    tree = bayes.sample(cohort, start=fit.model, draws=50, **SHORT)
    drawn, states = np.log(tree["posterior"]["mean_stay"]), ["well", "ill"]
    drawn = np.concatenate(drawn.values)
    expected = np.log(fit.model.mean_stays().sel(state=states).values)
    assert (abs(drawn.mean(axis=0) - expected) < drawn.std(axis=0)).all()
    assert (drawn.std(axis=0) < 0.25).all()


def test_the_posterior_of_cav_agrees_with_msm(real_data):
    """Estimates of msm 1.7. The priors are weak, so the medians should lie near them."""
    columns = {"episode": "PTNUM", "time": "years", "known_state": "state", "outcome": "state"}
    cohort = hp.read_cohort(
        real_data / "cav.csv", columns=columns, outcomes={4: "died"}, streams=[]
    )
    moves = {"1": ["2", "died"], "2": ["1", "3", "died"], "3": ["2", "died"]}
    fit = hp.fit(cohort, moves=moves, **MARKOV, options=hp.FitOptions(restarts=1))
    tree = bayes.sample(cohort, start=fit.model, draws=150, **SHORT)
    drawn = pd.DataFrame(map(rates, bayes.posterior_models(tree)))
    msm = {"1-2": 0.127874, "1-died": 0.0424853, "2-1": 0.225101, "2-3": 0.342594}
    msm |= {"2-died": 0.0402681, "3-2": 0.130624, "3-died": 0.306458}
    for move, estimate in msm.items():
        draws = drawn[tuple(move.split("-"))]
        assert abs(draws.median() - estimate) < 0.6 * draws.std()
    assert drawn["1", "2"].quantile([0.025, 0.975]).values == pytest.approx(
        [0.111, 0.147], rel=0.05
    )
    assert not tree["diagnostics"]["divergences"].any()


def test_loo_of_the_laplace_route_allows_for_the_approximation():
    """Against quadrature, for one rate that three deaths leave skewed."""
    ends, ids = np.array([0.4, 1.0, 2.5, 1.5, 2.0, 0.7]), range(6)
    died = np.arange(6) < 3
    outcome = np.where(died, "died", None)
    table = pd.DataFrame({"episode": ids, "time": 0.0, "state": "alive", "end_time": ends})
    cohort = hp.read_cohort(table.assign(outcome=outcome), columns={"known_state": "state"})
    start = hp.fit(cohort, moves={"alive": ["died"]}, **MARKOV).model
    model = {"start": start, "markov": True, "scales": bayes.Scales(time=3.0)}
    tree = bayes.sample(cohort, route="laplace", draws=500, seed=1, workers=1, **model)

    log_stay = np.linspace(-4, 7, 400)[:, None]
    by_episode = -log_stay * died - ends * np.exp(-log_stay)
    joint = by_episode.sum(axis=1, keepdims=True) - (log_stay - np.log(3)) ** 2 / 2
    exact = logsumexp(joint) - logsumexp(joint - by_episode, axis=0)
    drawn = np.concatenate(tree["log_likelihood"]["episodes"].values)
    uncorrected = np.log(len(drawn)) - logsumexp(-drawn, axis=0)
    error, plain = (abs(x - exact).max() for x in (tree["diagnostics"]["elpd_loo"], uncorrected))
    assert error < 0.04 < plain
