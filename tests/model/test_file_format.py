import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.model import KERNELS
from hasmm_ppl.model.parameters import CORE
from tests.examples import CASES, ROOT, random_model

KEPT = ROOT / "tests" / "formats" / "model-v1.json"
CONTENT = json.loads(KEPT.read_text(encoding="utf-8"))


def changed(path, value):
    """The kept file's content with one entry replaced, or removed if the value is `...`."""
    content = copy.deepcopy(CONTENT)
    *parents, last = [int(key) if key.isdigit() else key for key in path.split("/")]
    holder = content
    for key in parents:
        holder = holder[key]
    if value is ...:
        del holder[last]
    else:
        holder[last] = value
    return content


def every_path(content, prefix=""):
    keys = content if isinstance(content, dict) else range(len(content))
    for key in keys:
        yield f"{prefix}{key}"
        if isinstance(content[key], dict | list):
            yield from every_path(content[key], f"{prefix}{key}/")


def test_the_kept_version_1_file_keeps_its_meaning():
    model = hp.HASMM.load(KEPT)
    p = model.parameters
    assert model.to_dict() == CONTENT
    assert model.outcomes == ("home", "décès") and model.adverse == "décès"
    assert set(model.kernels) == set(KERNELS) and model.informative
    assert model.independent == (False, True, False, True, False)
    assert (model.time_unit, model.horizon, model.emission_power) == ("hours", 12, 0.5)
    assert dict(model.transforms) == {
        "pulse": hp.Transform(upper=250),
        "lactate": hp.Transform(log=True, lower=0.1, upper=30),
    }
    assert model.terms == ("age", "site=south") and model.covariates[0].centre == 60
    assert model.allowed[0].tolist() == [False, True, False, True, False]
    assert (p.shape[1], p.rate[1], p.eta[1, 4], p.beta[1, 4]) == (0.7, 0.1, -1, 0.05)
    assert p.length_scale[1].tolist() == [2, 9] and p.covariance[0, 0, 1] == 0.6
    assert p.sampling_rate[1] == 2 and p.sampling_observed[1].tolist() == [1, 0.5]
    older = model.given({"age": 70, "site": "north"}).parameters
    assert older.rate[0] == pytest.approx(0.2 * np.exp(-0.1)) and older.mean[0, 0] == 74
    assert older.eta[0, 1] == pytest.approx(0.3)
    assert older.initial[0] / older.initial[1] == pytest.approx(2 * np.exp(-0.2))


def test_the_kept_version_3_file_records_that_its_covariates_are_held():
    path = KEPT.with_name("model-v3.json")
    model = hp.HASMM.load(path)
    assert model.to_dict() == json.loads(path.read_text())
    assert (model.future, model.emission_power, model.horizon) == ("held", 1, 2)
    assert model.replace(future="forecast").to_dict()["version"] == 2


def test_an_older_file_is_held_if_its_emission_power_shows_that_it_was_trained():
    content = json.loads(KEPT.with_name("model-v2.json").read_text())
    assert hp.HASMM.from_dict(content).future == "forecast"
    trained = hp.HASMM.from_dict(content | {"emission_power": 0.5})
    assert trained.future == "held"
    assert hp.HASMM.from_dict(trained.replace(future="forecast").to_dict()).future == "forecast"


@given(st.integers(0, 10**6), st.sampled_from(KERNELS), st.booleans(), st.booleans(), st.booleans())
def test_a_round_trip_is_exact(
    tmp_path_factory, seed, kernel, independent, informative, covariates
):
    model = random_model(
        seed, kernel=kernel, independent=independent, informative=informative, covariates=covariates
    )
    model.save(path := tmp_path_factory.getbasetemp() / "model.json")
    for again in (hp.HASMM.load(path), pickle.loads(pickle.dumps(model))):
        assert again == model and hash(again) == hash(model)
        assert again.independent == model.independent and again.sampling == model.sampling
        for name in set(CORE) - ({"length_scale"} if kernel == "white" else set()):
            np.testing.assert_array_equal(*(getattr(m.parameters, name) for m in (again, model)))


def test_the_shipped_and_reference_models_load():
    shipped = [hp.HASMM.load(path) for path in (ROOT / "models").glob("*.json")]
    assert shipped
    for model in [*shipped, *(hp.HASMM.from_dict(case["model"]) for case in CASES.values())]:
        assert hp.HASMM.from_dict(model.to_dict()) == model


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_any_unicode_encoding(tmp_path, encoding):
    (path := tmp_path / "m.json").write_text(json.dumps(CONTENT, ensure_ascii=False), encoding)
    assert hp.HASMM.load(path).to_dict() == CONTENT


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("format", "other", "not a hasmm-model file"),
        ("version", 4, "version 4 is unknown.*Upgrade"),
        ("future", "guessed", "future is 'forecast' or 'held'"),
        ("adverse", "well", "adverse is 'well'"),
        ("streams", ["pulse", "pulse"], "'pulse' appears 2 times"),
        ("horizon", -1, "horizon must be a positive"),
        ("time_unit", 5, "time_unit must be text"),
        ("transforms/pulse/lower", 300, "lower, 300.0, is above"),
        ("covariates/1/levels", ["north", "north", "south"], "'site' repeats a level"),
        ("states/0/initial", 0.7, "sum to 1.1"),
        ("states/0/sojourn/shape", 0, "state 'well': shape must be positive"),
        ("states/0/sojourn/rate", "fast", "state 'well': rate must be a finite number"),
        ("states/0/sojourn/scale", 1, "unknown key 'scale'"),
        ("states/0/transitions/nowhere", {"eta": 0}, "'nowhere', which is not a state"),
        ("states/0/transitions/well", {"eta": 0}, "from a state to itself"),
        ("states/0/emission/kernel", "periodic", "kernel 'periodic' is not one of"),
        ("states/0/emission/mean", [1], r"mean must be finite numbers of shape \(2,\)"),
        ("states/0/emission/covariance", [[1, 2], [2, 1]], "'well': covariance is not positive"),
        ("states/0/emission/covariance", [[1, 0.5], [0, 1]], "not symmetric"),
        ("states/0/emission/length_scale", [1, 2], "needs a diagonal covariance"),
        ("states/0/emission/length_scale", ..., "needs a length_scale"),
        ("states/0/emission/noise_variance", [0, 1], "noise_variance must be positive"),
        ("states/0/sampling", ..., "'well' lacks the sampling"),
        ("states/0/sampling/observed", [2, 1], "must be probabilities"),
        ("states/0/effects/age/transitions/décès", 1, "which cannot happen"),
    ],
)
def test_a_faulty_model_names_the_state_and_the_parameter(path, value, message):
    with pytest.raises(hp.InputError, match=message):
        hp.HASMM.from_dict(changed(path, value))


@pytest.mark.parametrize(
    "value",
    [..., None, "x", [], {}, [[1], 2], float("nan"), 10**400],
    ids=lambda value: f"{value!r:.9}",
)
def test_any_entry_changed_gives_an_input_error_or_a_model_that_can_be_saved(value):
    # The states have one layout, so the first stands for all.
    paths = [p for p in every_path(CONTENT) if not p.startswith("states/") or p[7] == "0"]
    for path in paths:
        try:
            model = hp.HASMM.from_dict(changed(path, value))
        except hp.InputError:
            continue
        assert hp.HASMM.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False))) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "not valid JSON"), ('{"a": 1, "a": 2}', "appears twice"), ("[" * 10**5, "not valid")],
    ids=["empty", "repeated key", "nested"],
)
def test_a_faulty_file_is_named(tmp_path, text, message):
    (path := tmp_path / "m.json").write_text(text)
    with pytest.raises(hp.InputError, match=f"m.json.*{message}"):
        hp.HASMM.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    random_model(1).save(path := tmp_path / "m.json")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        random_model(2).save(path)
    assert hp.HASMM.load(path) == random_model(1) and list(tmp_path.iterdir()) == [path]
