"""fit(objective="prognosis")."""

import json
import math
import shutil

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.targets import ending_weights, observation_targets
from hasmm_ppl.exact import engine
from hasmm_ppl.exact.risk import MeshRisk
from hasmm_ppl.learning import alarms
from hasmm_ppl.learning.alarm_loss import Loss
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import ROOT, random_covariates, random_model
from tests.prognosis.cohorts import ADVERSE, simulated

TRUTH, COHORT = simulated(300, seed=1)
SMALL = COHORT.take(slice(40))


def train(cohort=SMALL, checkpoint=None, workers=1, fit=None, **options):
    arguments = {"n_states": 4, "adverse": ADVERSE, "kernel": "matern12", "horizon": 8, "seed": 0}
    return hp.fit(
        cohort,
        objective="prognosis",
        options=hp.PrognosisOptions(**{"passes": 3, "batch_size": 16} | options),
        checkpoint=checkpoint,
        workers=workers,
        **arguments | (fit or {}),
    )


@pytest.mark.parametrize(("horizon", "taught"), [(8, False), (None, True)])
def test_the_gradient_matches_central_differences(horizon, taught, monkeypatch):
    # The gradient is that on a fixed mesh, which would otherwise move with the parameters.
    monkeypatch.setattr(engine, "time_scale", lambda _, stretch, *rest: np.full(len(stretch), 2.0))
    model = random_model(1, kernel="matern12", informative=True, covariates=True)
    cohort = hp.simulate(model, 8, seed=1, covariates=random_covariates(0, 8)).cohort
    cohort = cohort.replace(outcome=(None, ADVERSE, *cohort.outcome[2:]))
    model = model.replace(horizon=horizon, emission_power=0.6)
    options = hp.PrognosisOptions(alarm_weight=0.5, likelihood_weight=0.3, window=9)
    space, rng = Unconstrained(model), np.random.default_rng(0)
    loss = Loss(
        model,
        bind(model, cohort),
        ending_weights(cohort),
        options,
        1,
        rng.random(cohort.n_observations) if taught else None,
    )
    target = observation_targets(cohort, ADVERSE, horizon, options.window).target
    loss.aim_at(target, rng.uniform(1, 2, len(target)))
    batch = loss.batch(np.arange(8), rng.uniform(1, 3, 8), rng)
    point = np.array([*space.vector(model.parameters), 0.6, 0.3, 0.8])

    def at(x):
        moved = space.model(x[:-3]).replace(emission_power=x[-3])
        return loss.with_gradient(moved, x[-2:], batch)

    by = at(point)[2]
    gradient = np.array([*space.pull_back(point[:-3], by.parameters), by.power, *by.line])
    for direction in [*rng.normal(size=(3, len(point))), *np.eye(len(point))[-3:]]:
        slope = (at(point + 1e-6 * direction)[1] - at(point - 1e-6 * direction)[1]) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_it_nears_the_true_models_risk_and_is_still_a_hasmm(tmp_path):
    test = simulated(300, seed=2)[1]
    fit = train(COHORT, **vars(hp.PrognosisOptions()))
    fit.model.save(tmp_path / "model.json")
    model = hp.HASMM.load(tmp_path / "model.json")
    assert (model.horizon, model.emission_power) == (8, fit.model.emission_power)
    models = {"true": TRUTH, "trained": model, "start": train(passes=1, learning_rate=1e-9).model}
    risks = {name: hp.forward_filter(m, test, horizon=8, workers=1) for name, m in models.items()}
    brier = prognosis.evaluate(test, risks, adverse=ADVERSE, horizon=8, draws=0).sel(metric="brier")
    assert brier.difference.sel(scorer="trained") < 0.2 * brier.difference.sel(scorer="start")

    monitor, rows = hp.Monitor(model), test.rows(0)
    for time, values in zip(test.times[rows], test.values[rows], strict=True):
        monitor.update(time, dict(zip(test.streams, values, strict=True)))
    assert monitor.risk == pytest.approx(risks["trained"].risk.values[rows][-1], abs=1e-4)


def test_the_loss_aims_between_the_outcome_and_the_teacher():
    teacher = np.random.default_rng(0).random(SMALL.n_observations)
    still = {"validation": 0, "dropout": 0, "learning_rate": 1e-12, "others_per_adverse": 99}
    fit = train(fit={"start": TRUTH, "teacher": teacher}, passes=1, teacher_weight=0.6, **still)
    risk = MeshRisk(TRUTH, bind(TRUTH, SMALL), horizon=8).risk
    aim = 0.4 * observation_targets(SMALL, ADVERSE, 8).target + 0.6 * teacher
    risk = 1e-7 + (1 - 2e-7) * risk.clip(0, 1)
    expected = -np.nanmean(aim * np.log(risk) + (1 - aim) * np.log1p(-risk))
    assert fit.trace.training_loss[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_teachers_rows_follow_the_validation_split():
    outcomes = observation_targets(SMALL, ADVERSE, 8).target
    untaught = train(passes=1, validation=0.3).model
    assert train(passes=1, validation=0.3, fit={"teacher": outcomes}).model == untaught
    assert train(passes=1, validation=0.3, fit={"teacher": np.roll(outcomes, 1)}).model != untaught


@pytest.mark.slow
def test_a_checkpoint_belongs_to_its_teacher(tmp_path):
    path, teacher = tmp_path / "checkpoint.json", np.full(SMALL.n_observations, 0.1)
    train(checkpoint=path, passes=1, fit={"teacher": teacher})
    for other in (None, 2 * teacher):
        with pytest.raises(hp.InputError, match="differs in teacher"):
            train(checkpoint=path, passes=1, fit={"teacher": other})


@pytest.mark.slow
def test_the_likelihood_weight_buys_likelihood():
    free, tied = (train(validation=0, passes=4, batch_size=4, likelihood_weight=w) for w in (0, 3))
    assert tied.log_likelihood > free.log_likelihood + 20


def test_early_stopping_keeps_the_best_pass(monkeypatch):
    losses, models = iter([3.0, 1.0, 2.0, 1.5]), []

    def scripted(self, model, line):
        models.append(model)
        return next(losses)

    monkeypatch.setattr(Loss, "of_risk", scripted)
    fit = train(passes=9, patience=2)
    assert (fit.stop_reason, fit.converged, len(fit.trace)) == ("early_stopping", False, 4)
    assert fit.model.emission_power == models[1].emission_power != models[3].emission_power


@pytest.mark.slow
def test_drawing_fewer_episodes_leaves_the_loss_unbiased():
    options = {"validation": 0, "dropout": 0, "learning_rate": 1e-12, "likelihood_weight": 0}
    whole = train(passes=1, others_per_adverse=99, **options).trace.training_loss[0]
    drawn = train(passes=30, others_per_adverse=0.2, **options).trace.training_loss
    assert drawn.std() > 1e-3
    assert abs(drawn.mean() - whole) < 4 * drawn.sem()  # False alarms: under 1 in 1,000.


def test_fixed_parameters_and_a_users_start_are_respected():
    fit = train(fit={"start": TRUTH, "fixed": ["beta", "mean[stable]", "emission_power"]})
    before, after = TRUTH.parameters, fit.model.parameters
    np.testing.assert_array_equal(after.beta, before.beta)
    assert (after.mean == before.mean).all(axis=1).tolist() == [True, False, False, False]
    assert (fit.model.emission_power, fit.model.states) == (1, TRUTH.states)


def test_late_states_alone_can_be_entered():
    model = train(passes=1, late_states=1, fit={"n_states": 5, "horizon": math.inf}).model
    assert model.allowed.any(axis=0)[~model.absorbing].sum() == 1
    assert model.horizon is None


@pytest.mark.slow
def test_the_layers_lead_one_way_and_the_late_one_takes_over_in_time():
    layers = {"late_states": 1, "acute_states": 2, "late_after": 20}
    model = train(passes=1, learning_rate=1e-9, **layers, fit={"n_states": 7}).model
    among = model.allowed[np.ix_(~model.absorbing, ~model.absorbing)]
    ways_in_and_out = sorted(zip(among.sum(axis=0), among.sum(axis=1), strict=True))
    assert ways_in_and_out == [(0, 3), (0, 3), (3, 2), (3, 2), (4, 0)]
    states = np.array(model.states)[~model.absorbing]
    early, late = states[among.sum(axis=0) == 0], states[among.sum(axis=1) == 0]
    chance = model.next_state_probability([10, 30]).sel(state=early, next_state=late)
    assert chance.isel(time_in_state=0).max() < 0.01 and chance.isel(time_in_state=1).min() > 0.99


@pytest.mark.slow
def test_units_and_workers_do_not_matter():
    rescaled = SMALL.replace(
        times=SMALL.times * 64,
        end_time=SMALL.end_time * 64,
        observed_until=SMALL.observed_until * 64,
        values=SMALL.values * 1000 + 5,
    )
    one, other = train().model, train(rescaled, workers=2, fit={"horizon": 8 * 64}).model
    risks = hp.forward_filter(one, SMALL).risk, hp.forward_filter(other, rescaled).risk
    np.testing.assert_allclose(*risks, atol=1e-3)


def test_an_interrupted_fit_resumes_to_the_same_model(tmp_path, monkeypatch):
    path, run_pass = tmp_path / "checkpoint.json", alarms._Trainer.run_pass

    def only_once(self):
        if self.state.trace:
            raise KeyboardInterrupt
        run_pass(self)

    with monkeypatch.context() as patch:
        patch.setattr(alarms._Trainer, "run_pass", only_once)
        stopped = train(checkpoint=path, others_per_adverse=0.5)
    assert (stopped.stop_reason, len(stopped.trace)) == ("interrupted", 1)
    resumed = train(checkpoint=path, others_per_adverse=0.5)
    assert resumed.model == train(others_per_adverse=0.5).model
    with pytest.raises(hp.InputError, match="another fit, which differs in others_per_adverse"):
        train(checkpoint=path)


def test_the_kept_checkpoint_resumes_and_a_damaged_one_is_refused(tmp_path, monkeypatch):
    """The file's cohort was simulated and not kept, so one of its size stands in for it."""
    path = shutil.copy(ROOT / "tests/formats/prognosis-checkpoint-v1.json", tmp_path / "kept.json")
    content = json.loads(path.read_text())
    settings, start = content["settings"], hp.HASMM.from_dict(content["settings"]["model"])
    cohort = hp.simulate(start, 8, seed=1).cohort.replace(outcome=(ADVERSE, "stable") * 4)
    monkeypatch.setattr("hasmm_ppl.learning.checkpoint.digest", lambda *_: settings["cohort"])
    options = {name: x for name, x in settings.items() if hasattr(hp.PrognosisOptions, name)}

    def resume(**arguments):
        arguments |= {"objective": "prognosis", "options": hp.PrognosisOptions(**options)}
        return hp.fit(cohort, start=start, seed=0, checkpoint=path, **arguments)

    fit = resume()
    assert fit.trace.training_loss.tolist() == [content["trace"][0][0]]
    assert fit.model.emission_power == math.exp(content["best"][-3])
    path.write_text(json.dumps(content | {"trace": []}))  # Its one pass is then still to come.
    assert len(resume().trace) == 1 and json.loads(path.read_text())["steps"] == 2

    path.write_text(json.dumps(content))
    with pytest.raises(hp.InputError, match="differs in teacher"):
        resume(teacher=np.full(cohort.n_observations, 0.1))
    for change, message in [
        ({"vector": "x"}, "damaged"),
        ({"momentum": [0.0]}, "damaged"),
        ({"usual_norm": "nan"}, "damaged"),
        ({"settings": {}}, "differs in cohort"),
        ({"version": 2}, "version 2"),
    ]:
        path.write_text(json.dumps(content | change))
        with pytest.raises(hp.InputError, match=message):
            resume()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"validation": 1}, "validation must lie in"),
        ({"validation": 0.001}, "too few to hold out"),
        ({"likelihood_weight": -1}, "likelihood_weight"),
        ({"late_states": 2}, "less than the number of transient states"),
        ({"late_states": 1, "acute_states": 1}, "add up to 2"),
        ({"acute_states": 1}, "needs late_states"),
        ({"late_states": 0, "late_after": 5}, "needs at least one"),
        ({"late_states": 1, "fit": {"start": TRUTH}}, "conflicts with start"),
        ({"fit": {"horizon": -1}}, "horizon"),
        ({"fit": {"horizon": 1e-9}}, "unit of time"),
        ({"fit": {"fixed": ["power"]}}, "cannot fix"),
        ({"teacher_weight": 1.5}, "teacher_weight"),
        ({"fit": {"teacher": [0.1]}}, "teacher: the cohort has"),
        ({"fit": {"teacher": np.full(SMALL.n_observations, 3)}}, "teacher: risks must lie in"),
        ({"fit": {"teacher": np.full(SMALL.n_observations, np.nan)}}, "teacher: episode"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(hp.InputError, match=message):
        train(**arguments)
