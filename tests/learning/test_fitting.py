import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.learning import mcem
from hasmm_ppl.learning.starting_values import order_by_risk
from hasmm_ppl.model.parameters import CORE
from tests.examples import random_model
from tests.learning.cohorts import assert_same_parameters, quick_fit, small


def apart(kernel):
    return random_model(5, kernel=kernel).replace(mean=[[-2, -2], [-2, 2], [2, -2], [2, 2]])


@pytest.fixture(scope="module")
def fitted():
    truth = apart("matern12")
    cohort = hp.simulate(truth, 80, seed=1).cohort
    options = hp.FitOptions(restarts=2)
    return truth, cohort, quick_fit(cohort, 4, kernel="matern12", options=options)


@pytest.mark.slow
def test_the_default_start_ends_above_the_truth(fitted):
    truth, cohort, fit = fitted
    assert fit.converged and fit.method == "mcem"
    assert fit.log_likelihood > hp.log_likelihood(truth, cohort).sum()
    assert fit.log_likelihood == pytest.approx(float(hp.log_likelihood(fit.model, cohort).sum()))


@pytest.mark.slow
def test_mcem_and_lbfgs_agree(fitted):
    """MCEM stops at gains of about 1 nat, so a few may be left."""
    _, cohort, fit = fitted
    options = hp.FitOptions(tolerance=0.05, tol=1e-2)
    direct = hp.fit(cohort, start=fit.model, method="lbfgs", seed=1, workers=1, options=options)
    assert direct.converged and -0.05 < direct.log_likelihood - fit.log_likelihood < 3


@pytest.mark.slow
def test_states_come_out_named_and_ordered_by_risk(fitted):
    model = fitted[2].model
    assert model.states == ("stable", "state_1", "state_2", "deteriorated")
    risk = model.ending_probability(by_state=True).sel(outcome="deteriorated").values
    assert (np.diff(risk) > 0).all()


@pytest.mark.slow
def test_the_repr_and_the_trace_tell_how_it_went(fitted):
    fit = fitted[2]
    assert "converged" in repr(fit) and "NOT" not in repr(fit) and "BIC" in repr(fit)
    assert list(fit.trace.stage.unique()) == ["search", "mcem"]
    assert fit.trace.log_likelihood.iloc[-1] == pytest.approx(fit.log_likelihood, abs=3)


@pytest.mark.slow
def test_draws_grow_when_the_ascent_is_lost_in_noise_and_the_cap_is_owned_up_to():
    truth, cohort = small(n_states=4, separation=0.7, kernel="white")
    options = hp.FitOptions(tolerance=1e-4, max_draws=64)
    # With so few episodes, free shapes and slopes have no maximum.
    fit = quick_fit(cohort, 4, start=truth, fixed=["shape", "beta"], options=options)
    assert fit.stop_reason == "monte_carlo_noise" and not fit.converged
    assert fit.trace.draws.is_monotonic_increasing and fit.trace.draws.iloc[[0, -1]].tolist() == [
        16,
        64,
    ]
    assert fit.trace.steps.max() > 1, "paths are reused for several M-steps"


def test_the_iteration_cap_is_not_called_convergence():
    truth, cohort = small()
    fit = quick_fit(cohort, start=truth, options=hp.FitOptions(max_iterations=1))
    assert (fit.stop_reason, fit.converged, len(fit.trace)) == ("max_iterations", False, 1)
    assert "NOT converged" in repr(fit)


def test_ordering_keeps_the_model_and_breaks_ties_by_time_to_the_end():
    model = random_model(1, n_states=5).replace(rate=[1, 9, 0.1, 1, 1], shape=1, eta=0, beta=0)
    ordered, _ = order_by_risk(model, keep_names=["watch2"])
    assert ordered.states == ("stable", "watch2", "watch1", "watch3", "deteriorated")
    assert ordered.parameters.rate.tolist() == [1, 0.1, 1, 9, 1]


@pytest.mark.parametrize("method", ["mcem", "lbfgs"])
def test_a_start_keeps_its_structure_order_and_fixed_values(method):
    truth, cohort = small(n_states=4, kernel="white")
    allowed = truth.allowed.copy()
    allowed[2, 1] = False
    start = truth.replace(allowed=allowed, initial=[0, 0.5, 0.4, 0.1]).reorder([3, 2, 1, 0])
    fixed = ["beta", "shape[stable]", "covariance"]
    model = quick_fit(cohort, None, start=start, fixed=fixed, method=method).model
    p, before = model.parameters, start.parameters
    assert model.states == start.states and (model.allowed == start.allowed).all()
    assert (p.beta == before.beta).all() and (p.covariance == before.covariance).all()
    assert (p.shape == before.shape).tolist() == [False, False, False, True]
    assert p.initial[3] == 0 and (p.mean != before.mean).all()


def test_fixing_shape_and_beta_without_a_start_gives_a_markov_model():
    p = quick_fit(small()[1], fixed=["shape", "beta"]).model.parameters
    assert (p.shape == 1).all() and (p.beta == 0).all()


@pytest.mark.slow
def test_a_markov_fit_is_exact_unless_monte_carlo_is_asked_for():
    given = {"kernel": "white", "fixed": ["shape", "beta"], "options": hp.FitOptions(restarts=1)}
    exact, sampled = (quick_fit(small()[1], **given, **own) for own in ({}, {"method": "mcem"}))
    assert (exact.method, sampled.method) == ("lbfgs", "mcem") and exact.converged
    assert -0.01 < exact.log_likelihood - sampled.log_likelihood < 1


def test_nothing_left_to_fit_returns_the_start():
    truth, cohort = small(5)
    fit = quick_fit(cohort, start=truth, fixed=CORE)
    assert fit.model == truth and fit.converged and fit.n_parameters == 0


@pytest.mark.parametrize("method", ["mcem", "lbfgs"])
@pytest.mark.slow
def test_units_change_the_fit_only_by_those_units(method):
    cohort, hour, unit = small(25, n_states=4)[1], 3600.0, np.array([1e4, 1e-3])
    other = cohort.replace(
        times=cohort.times * hour,
        end_time=cohort.end_time * hour,
        observed_until=cohort.observed_until * hour,
        values=cohort.values * unit + [5e4, -1],
    )
    first, second = (quick_fit(c, 4, method=method).model for c in (cohort, other))
    p = second.parameters
    converted = second.replace(
        rate=p.rate * hour,
        beta=p.beta * hour,
        length_scale=p.length_scale / hour,
        sampling_rate=p.sampling_rate * hour,
        mean=(p.mean - [5e4, -1]) / unit,
        covariance=p.covariance / np.outer(unit, unit),
        noise_variance=p.noise_variance / unit**2,
    )
    assert_same_parameters(converted, first, rtol=1e-4)


@pytest.mark.slow
def test_the_seed_decides_the_fit_and_the_workers_do_not():
    cohort = small(20)[1]
    model = quick_fit(cohort).model
    assert quick_fit(cohort, workers=3).model == model != quick_fit(cohort, seed=2).model


@pytest.mark.slow
def test_transforms_are_learned_and_travel_with_the_model(tmp_path):
    cohort = small()[1]
    raw = cohort.replace(values=np.column_stack([np.exp(cohort.values[:, 0]), cohort.values[:, 1]]))
    fit = quick_fit(raw, log="y1", clip={"y2": 0.05})
    fit.model.save(tmp_path / "model.json")
    model = hp.HASMM.load(tmp_path / "model.json")
    assert model.transforms["y1"] == hp.Transform(log=True)
    assert model.transforms["y2"].upper == np.nanquantile(raw.values[:, 1], 0.95)
    assert float(hp.log_likelihood(model, raw, 1e-2).sum()) == pytest.approx(
        fit.log_likelihood, abs=1e-6
    )
    plain = quick_fit(cohort, clip={"y2": 0.05})
    log_jacobian = -np.nansum(cohort.values[:, 0])
    assert plain.log_likelihood + log_jacobian == pytest.approx(fit.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("calls", [0, 2, 6])
def test_ctrl_c_keeps_the_best_model_so_far(monkeypatch, calls):
    cohort, count, iterate = small()[1], iter(range(calls)), mcem.MonteCarloEM.__call__
    unrefined = None

    def interrupted(method, state):
        nonlocal unrefined
        unrefined = unrefined or method.problem.space.base
        if next(count, None) is None:
            raise KeyboardInterrupt
        return iterate(method, state)

    monkeypatch.setattr(mcem.MonteCarloEM, "__call__", interrupted)
    fit = quick_fit(cohort, options=hp.FitOptions(restarts=1, tolerance=1e-9))
    assert fit.stop_reason == "interrupted" and len(fit.trace) == calls
    gain = fit.log_likelihood - hp.log_likelihood(unrefined, cohort, 1e-4).sum()
    assert gain > 10 if calls else abs(gain) < 1e-6


def test_the_progress_bar_goes_to_standard_error_when_asked_for(capsys):
    truth, cohort = small(10)
    quick_fit(cohort, start=truth)
    assert capsys.readouterr() == ("", "")
    quick_fit(cohort, start=truth, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "it/s" in err


@pytest.mark.slow
def test_bic_finds_the_number_of_states():
    cohort = hp.simulate(apart("white"), 40, seed=1).cohort
    options = hp.FitOptions(restarts=1, max_iterations=2, tol=1e-2)
    choice = hp.choose_n_states(
        cohort,
        [3, 4, 5],
        adverse="deteriorated",
        kernel="white",
        seed=1,
        workers=1,
        options=options,
    )
    assert choice.best is choice.fits[4] and choice.table.bic.idxmin() == 4
    assert choice.table.n_parameters.tolist() == [25, 39, 57]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_states": None}, "give n_states"),
        ({"n_states": 1}, "counts the absorbing"),
        ({"n_states": 2.5}, "whole number"),
        ({"n_states": 10**9}, "at most 64"),
        ({"adverse": None}, "adverse must name"),
        ({"adverse": "dead"}, "'dead'.*deteriorated, stable"),
        ({"kernel": "rbf"}, "kernel 'rbf'"),
        ({"method": "newton"}, "method must"),
        ({"objective": "risk"}, "objective must"),
        ({"fixed": ["shapes"]}, "cannot fix"),
        ({"log": ["y3"]}, "log names 'y3'"),
        ({"log": ["y1"]}, "episode .* no logarithm"),
        ({"clip": 0.7}, "tail probability"),
        ({"clip": (0, 1)}, "tail probability"),
        ({"covariates": ["age"]}, "covariates names 'age'"),
        ({"prior": "strong"}, "prior must"),
        ({"prior": {"beta": 0}}, "prior of beta"),
        ({"start": "model.json"}, "start must be a HASMM"),
        ({"start": random_model(0)}, "n_states=3 conflicts with start"),
        ({"options": {"restarts": 2}}, "must be FitOptions"),
        ({"workers": 0}, "workers"),
        ({"executor": 2}, "executor"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(hp.InputError, match=message):
        quick_fit(small(10)[1], **arguments)


def test_impossible_episodes_are_named():
    truth, cohort = small(10)
    cohort = cohort.replace(episodes=np.array(list("abcdefghij")))
    allowed = truth.allowed.copy()
    allowed[1, 0] = False
    first = cohort.episodes[cohort.outcome.index("stable")]
    with pytest.raises(hp.InputError, match=f"episode {first} is impossible"):
        quick_fit(cohort, start=truth.replace(allowed=allowed, initial=[0, 1, 0]))
    row = int(cohort.offsets[cohort.outcome.index("stable")])
    with pytest.raises(hp.InputError, match=f"episode {first} is impossible"):
        quick_fit(cohort.replace(known_states={row: {"deteriorated"}}))
    with pytest.raises(hp.InputError, match="episode j.*1e\\+12"):
        quick_fit(cohort.replace(end_time=np.append(cohort.end_time[:-1], 1e12)))
