import json
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.cli import main
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.seams import Family, Kernel, Parameter, Rows, Values, register, registered
from hasmm_ppl.stays import Gamma
from models import laplace_stream, log_logistic_stay
from tests.examples import ROOT


def variant(base, **attributes):
    return type("Variant", (base,), {"name": "variant", "__module__": __name__} | attributes)


LAW = log_logistic_stay.LogLogistic
FAULTY = {
    "log_density and log_survival disagree": variant(LAW, log_density=lambda s, age: -age),
    "log_survival and quantile disagree": variant(LAW, quantile=lambda s, chance: chance),
    "units disagree": variant(LAW, parameters=(LAW.parameters[0], Parameter("scale", "positive"))),
    "library has a sojourn distribution called 'gamma'": variant(LAW, name="gamma"),
    "positive definite": variant(Kernel, correlation=lambda s, d: 1.0 * (d < 1)),
    "needs dims": variant(Family, parameters=(Parameter("level"),)),
    "'mean' exists": variant(Family, parameters=(Parameter("mean", "positive", dims=("stream",)),)),
    "must subclass": variant(object),
}


@pytest.mark.parametrize("message", FAULTY)
def test_a_faulty_class_is_refused_with_its_fault(message):
    with pytest.raises(hp.InputError, match=message):
        register(FAULTY[message])
    assert all("variant" not in registered(seam) for seam in ("stay law", "family", "kernel"))


@pytest.mark.parametrize("key", ["sojourn", "emission"])
def test_a_file_can_only_name_a_registered_class(key):
    content = checks.example_model().to_dict()
    content["states"][0][key] |= {"law" if key == "sojourn" else "family": "os.system"}
    with pytest.raises(hp.InputError, match="'os.system' is not one of.*import the file"):
        hp.HASMM.from_dict(content)


def test_default_derivatives_match_the_written_ones():
    law, age = Gamma(shape=2.3, rate=0.4), np.geomspace(0.01, 40, 9)
    for name in ("density_score", "survival_score"):
        plain = getattr(hp.seams.StayLaw, name)(law, age)
        np.testing.assert_allclose(plain, getattr(law, name)(age), rtol=1e-6, atol=1e-9)
    assert hp.seams.StayLaw.mean(law) == pytest.approx(law.mean(), rel=1e-9)
    block, values = laplace_stream.Laplace((0, 1)), np.array([[0.3, -2.0], [1.5, 0.7]])
    p = Values(mean=np.array([0.0, 1.0]), width=np.array([0.5, 2.0]))
    for name, slope in Family.score(block, values, p).items():
        np.testing.assert_allclose(slope, block.score(values, p)[name], rtol=1e-6)
    kernel, distance = registered("kernel")["squared_exponential"](), np.linspace(0, 4, 9)
    np.testing.assert_allclose(Kernel.slope(kernel, distance), kernel.slope(distance), atol=1e-8)


def test_a_missing_measurement_has_no_density():
    rows = Rows.of_episode(np.arange(2.0), np.array([[np.nan, 1.0], [np.nan, np.nan]]))
    p = Values(mean=np.zeros(2), width=np.ones(2))
    table = laplace_stream.Laplace((0, 1)).conditionals(rows, p, np.zeros(2, int))
    np.testing.assert_allclose(table, [[-1 - np.log(2)], [0]])


@register
@dataclass(frozen=True)
class Bounded(laplace_stream.Laplace):
    """A user's family with settings, one of which has no default."""

    name = "bounded"
    limits: tuple[float, float]
    label: str = "score"


def test_a_file_keeps_a_familys_fields_where_they_are_not_the_default():
    model = laplace_stream.example()
    model = model.replace(blocks=[(model.blocks[0][0], Bounded((1,), (0, 10)))] * 4)
    content = json.loads(json.dumps(model.to_dict()))
    keys = content["states"][0]["emission"][1]
    assert list(keys) == ["family", "streams", "limits", "mean", "width"]
    assert hp.HASMM.from_dict(content).blocks == model.blocks
    del keys["limits"]
    with pytest.raises(hp.InputError, match="lacks 'limits'"):
        hp.HASMM.from_dict(content)


def test_the_tables_three_methods_are_enough_for_dependent_measurements():
    process = GaussianProcess((0, 1), "matern32")
    table = {name: getattr(process, name) for name in ("depth", "conditionals", "pull_back")}
    block = variant(Family, **table)((0, 1))
    rng, (_, _, p) = np.random.default_rng(0), next(checks.example_model().each_block())
    rows = Rows.of_episode(np.arange(6.0), rng.normal(size=(6, 2)))
    dense = process.plain_conditionals(rows.times, rows.values, p)
    np.testing.assert_allclose(block.plain_conditionals(rows.times, rows.values, p), dense)
    np.testing.assert_allclose(block.follow(p)(rows.times, rows.values, 5)[-1], dense[-1])
    runs = np.array([0, 2]), np.array([6, 5]), np.array([2.0, 0.5])
    (value, gradient), expected = block.segments(rows, p, *runs), process.segments(rows, p, *runs)
    np.testing.assert_allclose(value, expected[0])
    for name in gradient:
        np.testing.assert_allclose(gradient[name], expected[1][name], atol=1e-12)


def test_dependent_measurements_are_never_taken_for_independent_ones():
    block = variant(laplace_stream.Laplace, depth=lambda _, rows, *__: np.arange(len(rows.times)))
    times, values, p = np.arange(2.0), np.zeros((2, 1)), Values(mean=np.zeros(1), width=np.ones(1))
    with pytest.raises(hp.InputError, match="a residual needs it to have a forecast_cdf"):
        block((0,)).forecast_cdf(times, values, p)
    with pytest.raises(hp.InputError, match="row by row needs it to have a draw_next"):
        block((0,)).draw_next(times, values[:1], p, np.random.default_rng(0))
    assert (laplace_stream.Laplace((0,)).forecast_cdf(times, values, p) == 0.5).all()


def test_what_is_written_for_gamma_sojourns_says_so():
    model = log_logistic_stay.example()
    cohort = hp.simulate(model, 1, seed=1).cohort
    methods = published.forward_filter, published.sample_paths, checks.matrix_exponential.smooth
    for method in methods:
        with pytest.raises(hp.InputError, match="Gamma sojourn"):
            method(model, cohort)
    with pytest.raises(hp.InputError, match="only the paper's model"):
        hp.textbook.log_likelihood(model, cohort)


@pytest.mark.slow
def test_a_command_takes_members_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    source = (ROOT / "models" / "log_logistic_stay.py").read_text()
    (tmp_path / "fisk_law.py").write_text(source.replace('name = "log_logistic"', 'name = "fisk"'))
    observations, episodes = hp.simulate(checks.example_model(), 30, seed=1).cohort.to_frames()
    observations.to_csv("o.csv", index=False)
    episodes.to_csv("e.csv", index=False)
    words = [
        "fit",
        "o.csv",
        "e.csv",
        "--states",
        "3",
        "--adverse",
        "deteriorated",
        "--stays",
        "fisk",
        "--out",
        "m.json",
    ]
    assert main(words) == 2
    assert (
        main([*words, "--members", "fisk_law.py", "--restarts", "1", "--max-iterations", "1"]) == 0
    )
    assert hp.HASMM.load("m.json").stays == ("fisk",) * 3
