"""The two ends of follow-up: a state that is known at entry, and a last one that may be an ending.

The right values come from the matrix exponential of an illness-death model. All data are invented.
"""

import contextlib
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import hasmm_ppl as hp
from hasmm_ppl import checks, prognosis
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.data import simulation
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import on_the_mesh

STATES, RATES = ("well", "ill", "died"), (0.3, 0.1, 0.8)
MOVES = {"well": ["ill", "died"], "ill": ["died"]}
MARKOV = {"moves": MOVES, "endings": "instant", "fixed": ["shape", "beta"], "seed": 1, "workers": 1}
HISTORIES = [
    [(2, "well"), (3, "ill"), (4.5, "died")],
    [(1, "ill"), (2, "ill")],
    [(0, "well"), (3, "ill|died")],
    [(2, "well"), (3, "well"), (5, "well|ill|died")],
    [(0, "well"), (1, "ill|died"), (2.5, "ill|died")],
    [(0, "well"), (1, "ill|died"), (2, "ill")],
    [(0, "well"), (1, "ill"), (2, "well|died")],
]


def illness(rates=RATES, shape=1):
    def state(name, initial, rates):
        return {
            "name": name,
            "initial": initial,
            "sojourn": {"shape": shape, "rate": shape * sum(rates)},
            "transitions": {
                to: {"eta": np.log(q)} for to, q in zip(MOVES[name], rates, strict=True)
            },
        }

    died = {"name": "died", "initial": 0, "sojourn": {"law": "instant"}}
    head = {"format": "hasmm-model", "version": 3, "streams": [], "adverse": "died"}
    states = [state("well", 1, rates[:2]), state("ill", 0, rates[2:]), died]
    return hp.HASMM.from_dict(head | {"states": states})


def panel(histories):
    """Each episode enters at its first row."""
    rows = [(e, *row, rows[0][0]) for e, rows in enumerate(histories) for row in rows]
    table = pd.DataFrame(rows, columns=["episode", "time", "state", "entry_time"])
    roles = {"known_state": "state", "outcome": "state", "entry_time": "entry_time"}
    return hp.read_cohort(table, columns=roles, outcomes={"died": "died"})


def as_msm_has_it(rates, history):
    """The log-likelihood given the first row, with an exact death."""
    onset, death, death_if_ill = rates
    q = np.array([[-onset - death, onset, death], [0, -death_if_ill, death_if_ill], [0, 0, 0]])
    mass = np.eye(3)[STATES.index(history[0][1].rstrip("|"))]
    for (before, _), (time, states) in zip(history, history[1:], strict=False):
        mass = mass @ expm(q * (time - before))
        mass = (mass @ q if states == "died" else mass) * np.isin(STATES, states.split("|"))
    return np.log(mass.sum())


def visits(count, seed=0):
    """All enter well, late. A third of those who are ill or dead at the end are not told apart."""
    rng, histories = np.random.default_rng(seed), []
    for entry in rng.uniform(1, 6, count):
        left = rng.exponential(1 / sum(RATES[:2]))
        died = left + (rng.random() < 0.75) * rng.exponential(1 / RATES[2])
        rows = [(t, "well" if t < left else "ill") for t in range(4) if t < died]
        if rng.random() < 1 / 3:
            rows = [rows[0], (3, "well" if left > 3 else "ill|died")]
        elif died < 3:
            rows.append((died, "died"))
        histories.append([(entry + t, state) for t, state in rows])
    return histories


@pytest.mark.parametrize("route", [contextlib.nullcontext, on_the_mesh])
def test_the_likelihood_is_that_of_a_markov_chain_given_its_first_row(route):
    with route():
        values = hp.log_likelihood(illness(), panel(HISTORIES), 1e-7, workers=1)
    np.testing.assert_allclose(values, [as_msm_has_it(RATES, h) for h in HISTORIES], atol=1e-6)


def test_with_longer_memory_it_is_that_of_the_chain_of_phases():
    model, cohort = illness(shape=2), panel(HISTORIES)
    values = hp.log_likelihood(model, cohort, 1e-7, workers=1)
    np.testing.assert_allclose(matrix_exponential.log_likelihood(model, cohort), values, atol=1e-6)


def test_the_references_condition_on_the_state_at_entry():
    model, cohort = illness(shape=2), panel([*HISTORIES[:2], [(2, "well|ill"), (3, "ill")]])
    values = hp.log_likelihood(model, cohort, 1e-7, workers=1)
    np.testing.assert_allclose(matrix_exponential.log_likelihood(model, cohort), values, atol=1e-6)
    estimate = monte_carlo.log_likelihood(model, cohort, draws=20_000, seed=1)
    assert (np.abs(estimate.value - values) < 4 * estimate.standard_error).all()


@pytest.mark.parametrize("shape", [1, 1.7])
def test_the_gradient_is_that_of_the_values(shape):
    model, fixed = illness(shape=shape), ["shape", "beta"] * (shape == 1)
    records = bind(model, panel(HISTORIES), open_ended=True)
    space, likelihood = Unconstrained(model, fixed), Likelihood(model, records, fixed=fixed)
    x, weights = space.vector(model.parameters), np.arange(1.0, 8)
    gradient = space.pull_back(x, likelihood.value_and_gradient(model.parameters, weights)[1])
    each = [space.pull_back(x, one) for one in likelihood.gradients(model.parameters)[1]]
    np.testing.assert_allclose(weights @ each, gradient, atol=1e-9)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    up, down = (weights @ likelihood.values(space.parameters(x + h)) for h in (step, -step))
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "shortfall"), [("lbfgs", 0.01), pytest.param("mcem", 0.3, marks=pytest.mark.slow)]
)
def test_a_fit_reaches_the_maximum_of_that_likelihood(method, shortfall):
    histories = visits(80)
    best = minimize(lambda x: -sum(as_msm_has_it(np.exp(x), h) for h in histories), np.log(RATES))
    fit = hp.fit(panel(histories), **MARKOV, method=method)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=shortfall)
    assert fit.n_parameters == 3
    rates = fit.intervals().filter(like="transition_rate", axis=0)
    assert (
        np.abs(rates.estimate - np.exp(best.x)) < (2 * shortfall) ** 0.5 * rates.standard_error
    ).all()


@pytest.mark.parametrize("route", [contextlib.nullcontext, on_the_mesh])
def test_the_posterior_of_the_path_is_a_mixture_of_having_ended_or_not(route):
    histories, draws = [HISTORIES[k] for k in (0, 2, 3, 4, 6)], 1000
    model, cohort = illness(), panel(histories)

    def joint(history, labels):
        """A set of one state is no exact death."""
        rows = zip(history, labels, strict=True)
        with np.errstate(divide="ignore"):
            return np.exp(as_msm_has_it(RATES, [(t, f"{state}|") for (t, _), state in rows]))

    right, best = [[1, 0, 0], [0, 1, 0]], ["well", "ill"]
    for history in histories[1:]:
        labellings = list(itertools.product(*(states.split("|") for _, states in history)))
        weight = np.array([joint(history, labels) for labels in labellings])
        is_in = np.array(labellings)[..., None] == np.array(STATES)
        right += np.tensordot(weight / weight.sum(), is_in, 1).tolist()
        best += labellings[weight.argmax()]
    with route():
        smoothed = hp.smooth(model, cohort, 1e-6, workers=1).state_probability
        assert hp.most_probable_states(model, cohort, workers=1).values.tolist() == best
        paths = hp.sample_paths(model, cohort, draws, seed=1, workers=1)
    np.testing.assert_allclose(smoothed, right, atol=1e-5)
    last = paths.state[paths.offsets[1:] - 1].reshape(-1, draws)[1:]
    dead = smoothed.values[cohort.offsets[2:] - 1, 2]
    assert (
        np.abs((last == 2).mean(axis=1) - dead) <= 4 * np.sqrt(dead * (1 - dead) / draws) + 1e-9
    ).all()


@pytest.mark.parametrize("row_by_row", [False, True])
def test_a_simulation_can_be_given_the_state_at_entry(row_by_row, monkeypatch):
    monkeypatch.setattr(simulation, "needs_row_by_row", lambda _: row_by_row)
    entering = {"entry_time": 2.0, "entry_state": ["ill", "well|ill"] * 100}
    cohort = hp.simulate(illness(), 200, seed=1, rate=0.1, **entering).cohort
    assert (cohort.times[cohort.offsets[:-1]] == 2).all()
    assert [cohort.known_states[row] for row in cohort.offsets[:2]] == [{"ill"}, {"well", "ill"}]
    assert cohort.end_time[::2].mean() - 2 == pytest.approx(1 / RATES[2], rel=0.4)


def test_endings_are_expected_given_the_state_at_entry():
    cohort = hp.simulate(illness(), 150, seed=1, entry_time=1.0, entry_state="ill").cohort
    checks.assert_passes(checks.check_endings(illness(), cohort, simulations=450, seed=1))
    unknown = cohort.replace(known_states={})
    checks.assert_fails(checks.check_endings(illness(), unknown, simulations=450, seed=1))


def test_a_panel_of_states_has_no_residuals_to_pass():
    with pytest.raises(hp.InputError, match="no measurements, so there are no residuals"):
        checks.check_residuals(illness(), panel(HISTORIES))


def test_metrics_do_not_take_an_episode_that_may_have_ended_as_censored():
    cohort = panel(HISTORIES[:3])
    with pytest.raises(hp.InputError, match="episode 2: .* may or may not have ended"):
        prognosis.evaluate(cohort, hp.forward_filter(illness(), cohort, horizon=1), adverse="died")


@pytest.mark.slow
def test_pymc_has_the_same_likelihood():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        rate = pm.Flat("rate", shape=3)
        episodes = hp.bayes.CohortDistribution("episodes", illness(), panel(HISTORIES), rate=rate)
    value = model.compile_logp([episodes], mode="FAST_COMPILE")({"rate": np.array([0.8, 0.5, 1])})
    right = sum(as_msm_has_it((0.6, 0.2, 0.5), history) for history in HISTORIES)
    assert value == pytest.approx(right, abs=0.01)


def test_a_checkpoint_that_did_not_condition_on_the_state_at_entry_is_not_resumed(tmp_path):
    cohort, path = panel(visits(10)), tmp_path / "fit.json"
    hp.fit(cohort, start=illness(), **MARKOV, checkpoint=path)
    stored = json.loads(path.read_text())
    del stored["settings"]["known states at entry"]
    path.write_text(json.dumps(stored))
    with pytest.raises(hp.InputError, match="differs in known states at entry"):
        hp.fit(cohort, start=illness(), **MARKOV, checkpoint=path)


def test_what_a_last_set_cannot_mean_is_refused():
    model, cohort = illness(), panel(HISTORIES[2:3])
    with pytest.raises(
        hp.InputError, match="time 3: .* is died.ill, so the episode may or may not"
    ):
        checks.check_endings(model, cohort)
    with pytest.raises(hp.InputError, match="so the episode ended; give it an outcome"):
        hp.log_likelihood(model, cohort.replace(known_states={1: "died"}))
    with pytest.raises(hp.InputError, match='last sojourn; for the first, set endings="instant"'):
        hp.fit(cohort, moves=MOVES)
    measured = cohort.replace(streams=["y"], values=[[1.0], [2.0]], levels={})
    with pytest.raises(hp.InputError, match="a measurement then says that the episode had not"):
        hp.fit(measured, **MARKOV)
    # Follow-up after that row shows that the episode had not ended.
    assert bind(model, cohort.replace(end_time=[4])).permitted[1].tolist() == [False, True, False]
