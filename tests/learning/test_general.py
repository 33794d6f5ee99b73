"""Asking for the general model: its structure, weights, ties and checkpoints, and R's fits."""

import runpy

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers
from hasmm_ppl.learning.specification import blank_model
from tests.examples import ROOT

QUICK = hp.FitOptions(restarts=1)
ONE_STAY = {"moves": {"alive": ["died"]}, "endings": "instant", "options": QUICK, "seed": 0}


def lifetimes(n=60):
    """Synthetic exponential lifetimes, twice as short at a dose of 1, each with one reading."""
    rng = np.random.default_rng(0)
    dose = np.arange(n) % 2.0
    end_time = rng.exponential(2.0**-dose)
    return hp.Cohort(
        episodes=np.arange(n),
        streams=("x", "dose"),
        offsets=np.arange(n + 1),
        times=np.zeros(n),
        values=np.column_stack([rng.normal(size=n), dose]),
        end_time=end_time,
        outcome=("died",) * n,
        observed_until=end_time,
        covariates={"w": 100 * rng.uniform(0.1, 1, n) * (1 + 4 * dose), "bad": dose - 0.5},
    )


def test_moves_name_the_states_and_a_stream_can_act_without_being_emitted():
    moves = {"well": ["ill", "left"], "ill": ["Died"]}
    asked = hp.Specification(
        moves=moves,
        adverse="died",
        endings="instant",
        stays={"ill": "weibull", "left": "gamma"},
        varying="dose",
        families={"dose": None},
    )
    model = blank_model(lifetimes(), asked)[0]
    assert model.states == ("left", "well", "ill", "died") and model.streams == ("x",)
    assert model.stays == ("gamma", "gamma", "weibull", "instant")
    assert np.argwhere(model.allowed).tolist() == [[1, 0], [1, 2], [2, 3]]
    assert model.covariates == (hp.Covariate("dose", 0.5, varying=True),)


@pytest.mark.parametrize(
    "method, options",
    [("lbfgs", {}), ("mcem", {"tolerance": 1e-4}), ("mcem", {"batch_size": 30})],
    ids=["lbfgs", "mcem", "mini-batches"],
)
@pytest.mark.slow
def test_weights_give_the_weighted_mean_and_its_sandwich(method, options):
    cohort = lifetimes().with_streams("x")
    given = ONE_STAY | {"options": hp.FitOptions(restarts=1, **options), "method": method}
    fit = hp.fit(cohort, kernel="white", fixed="shape", weights="w", **given)
    weight, time = cohort.covariates["w"], cohort.end_time
    mean = np.average(time, weights=weight)
    error = np.linalg.norm(weight * (time - mean)) / weight.sum()
    found = fit.intervals().loc["mean_stay[alive]"]
    assert abs(found.estimate - mean) < error / 4 < abs(time.mean() - mean) / 4
    assert fit.log_likelihood == pytest.approx(weight @ hp.log_likelihood(fit.model, cohort).values)
    if "batch_size" not in options:
        assert found.standard_error == pytest.approx(error, rel=0.01)


def test_a_varying_hazard_ratio_and_its_interval_have_their_closed_forms(tmp_path):
    cohort = lifetimes()
    given = ONE_STAY | {"varying": "dose", "families": {"dose": None}, "effects": "hazard"}
    given |= {"kernel": "white", "fixed": "shape", "checkpoint": tmp_path / "fit.json"}
    fit = hp.fit(cohort, method="lbfgs", **given)
    found = answers.bands(fit, answers.hazard_ratios).squeeze()
    ratio, reach = cohort.end_time[::2].sum() / cohort.end_time[1::2].sum(), 1.96 * (2 / 30) ** 0.5
    ours = [found[part] for part in ("estimate", "lower", "upper")]
    np.testing.assert_allclose(ours, ratio * np.exp([0, -reach, reach]), rtol=5e-3)
    assert hp.fit(cohort, method="lbfgs", **given).model == fit.model
    with pytest.raises(hp.InputError, match="differs in effects"):
        hp.fit(cohort, method="lbfgs", **given | {"effects": "stay"})
    for other in ({"values": cohort.values * [1, 2]}, {"ended_after": cohort.end_time / 2}):
        with pytest.raises(hp.InputError, match="differs in cohort"):
            hp.fit(cohort.replace(observed_until=np.zeros(60), **other), method="lbfgs", **given)


@pytest.mark.parametrize(
    "objective",
    [
        {"options": hp.FitOptions(restarts=1, max_iterations=2)},
        {"objective": "prognosis", "horizon": 0.5, "options": hp.PrognosisOptions(passes=2)},
    ],
)
@pytest.mark.slow
def test_ties_and_held_entries_last_through_a_fit(objective):
    fit = hp.fit(
        lifetimes(),
        4,
        endings="instant",
        varying="dose",
        families={"dose": None},
        effects="hazard",
        kernel="white",
        fixed={"shape[state_2]": 2, "beta": None},
        tied="hazard_effect[*, died]",
        weights="w",
        seed=0,
        **objective,
    )
    effects = fit.model.parameters.hazard_effect[:3, -1, 0]
    assert effects[0] == effects[1] == effects[2] > 0
    assert fit.model.parameters.shape[fit.model.states.index("state_2")] == 2


@pytest.mark.parametrize(
    "given, message",
    [
        ({"moves": {"alive": ["gone"]}}, "each of the cohort's outcomes"),
        ({"moves": ["alive"]}, "moves must be like"),
        ({"n_states": 3}, "leave it out"),
        ({"effects": "hazard"}, "nothing to act on"),
        ({"varying": "w"}, "varying names 'w'"),
        ({"weights": "x"}, "weights must name"),
        ({"weights": "bad"}, "episode 0: 'bad' is -0.5"),
        (
            {"families": {"dose": "categorical"}, "fixed": "probabilities[*, dose, 1]=0"},
            "episode 1 is impossible",
        ),
    ],
)
def test_bad_requests_are_refused(given, message):
    with pytest.raises(hp.InputError, match=message):
        hp.fit(lifetimes(), **ONE_STAY | given)


@pytest.mark.parametrize(
    "case", ["plain", *(pytest.param(k, marks=pytest.mark.slow) for k in ("weibull", "lognormal"))]
)
def test_fits_agree_with_r(case, real_data):
    study = runpy.run_path(str(ROOT / "inference" / "cav_against_msm.py"))
    table = study["compared"](study["CASES"][case](real_data))
    assert table["agrees"].all(), table
