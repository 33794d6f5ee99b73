"""The trajectory family against its dense twin, differences, and the reference cases."""

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.emissions import GaussianProcess, Trajectory
from hasmm_ppl.emissions.gaussian import dense
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Rows
from hasmm_ppl.seams.family import Values
from tests.examples import GENERAL, load_general

CASES = ["trajectory", "trajectory, Student t", "trajectory, white"]
BLOCKS = [
    Trajectory((0, 1, 2), "matern12"),
    Trajectory((0, 1, 2), "matern32", heavy_tails=True),
    Trajectory((0, 1, 2), "matern52", personal_levels=False),
    Trajectory((0, 1, 2), "matern52", independent=True, heavy_tails=True),
    Trajectory((0, 1, 2), "white", heavy_tails=True),
]
each_block = pytest.mark.parametrize("block", BLOCKS, ids=lambda block: block.kernel)


def synthetic(block):
    """Episodes of 7, 0, 1 and 6 rows, with values and a whole row missing, and a mean by row."""
    rng = np.random.default_rng(0)
    times = np.concatenate([rng.exponential(1, n).cumsum() for n in (7, 1, 6)])
    values = np.where(rng.random((14, 3)) < 0.75, rng.normal(size=(14, 3)), np.nan)
    values[3] = np.nan
    roots, keep = rng.normal(size=(2, 3, 5)) / 2, np.eye(3) if block.independent else 1
    p = Values(
        mean=rng.normal(size=(14, 3)),
        covariance=roots[0] @ roots[0].T * keep,
        level_covariance=roots[1] @ roots[1].T * keep,
        noise_variance=rng.uniform(0.1, 0.4, 3),
        length_scale=rng.uniform(1, 4, 3),
        degrees_of_freedom=np.full(3, 4.5),
    )
    return Rows(times, values, np.array([0, 7, 7, 8, 14])), p


def changed(p, **changes):
    return Values(**vars(p) | changes)


@each_block
def test_the_filter_matches_its_dense_twin(block):
    rows, p = synthetic(block)
    plain = [
        block.plain_conditionals(rows.times[span], rows.values[span], changed(p, mean=p.mean[span]))
        for span in map(slice, rows.offsets, rows.offsets[1:])
    ]
    assert block.conditionals(rows, p, None)[:, 0] == pytest.approx(np.hstack(plain), abs=1e-11)


@each_block
def test_the_gradient_matches_differences(block):
    (rows, p), rng = synthetic(block), np.random.default_rng(1)
    weight = rng.normal(size=(14, 1))
    for name, gradient in block.pull_back(rows, p, None, weight).items():
        value, step = getattr(p, name), 1e-6 * rng.normal(size=gradient.shape)
        step = step + step.T if "covariance" in name else step
        up, down = (
            block.conditionals(rows, changed(p, **{name: value + s}), None) for s in (step, -step)
        )
        expected = (weight * (up - down)).sum() / 2
        assert (gradient * step).sum() == pytest.approx(expected, rel=1e-6, abs=1e-13), name


@each_block
def test_following_gives_the_batch_rows_also_after_a_late_start(block):
    rows, p = synthetic(block)
    p.mean = p.mean[0]
    follow = block.follow(p)
    followed = [follow(rows.times[:m], rows.values[:m], 0) for m in range(3, 8)]
    assert np.array(followed) == pytest.approx(block.conditionals(rows, p, None)[2:7], abs=1e-12)


@pytest.mark.parametrize("block", [*BLOCKS[:2], BLOCKS[3], GaussianProcess((0, 1, 2))])
@pytest.mark.slow
def test_the_next_row_is_drawn_from_the_conditional_density(block):
    """Under the right model, density ratios have mean 1 and forecasts are uniform."""
    (rows, p), rng = synthetic(block), np.random.default_rng(2)
    times, earlier, p = rows.times[:6], rows.values[:5], changed(p, mean=p.mean[:6])
    other = changed(p, covariance=0.7 * p.covariance, mean=p.mean + 0.1)
    drawn = [np.vstack([earlier, block.draw_next(times, earlier, p, rng)]) for _ in range(400)]
    log_ratio = [
        (block.plain_conditionals(times, y, other) - block.plain_conditionals(times, y, p))[-1]
        for y in drawn
    ]
    assert stats.ttest_1samp(np.exp(log_ratio), 1).pvalue > 1e-3

    def p_value(law):
        cdf = np.array([block.forecast_cdf(times, y, law)[-1] for y in drawn])
        return stats.kstest(cdf, "uniform").pvalue.min()

    assert p_value(p) > 1e-3 / 3 > p_value(changed(p, mean=p.mean + 0.5 * np.eye(6)[5, :, None]))


def test_the_information_is_the_curvature_of_the_expected_log_density():
    block, rng = BLOCKS[0], np.random.default_rng(3)
    rows, p = synthetic(block)
    row, stream = np.nonzero(~np.isnan(rows.values[:7]))
    step = {name: 1e-6 * rng.normal(size=value.shape) for name, value in vars(p).items()}
    step = {name: s + s.T if "covariance" in name else s for name, s in step.items()}
    step["mean"], p.mean = step["mean"][0], p.mean[0]

    def joint(q):
        process = dense.covariance(block.correlation, block._process(q), rows.times[row], stream)
        return process + q.level_covariance[np.ix_(stream, stream)]

    moved = Values(**{name: value + step[name] for name, value in vars(p).items()})
    change, shift = np.linalg.solve(joint(p), joint(moved) - joint(p)), step["mean"][stream]
    expected = np.trace(change @ change) / 2 + shift @ np.linalg.solve(joint(p), shift)
    flat = np.concatenate([step[k.name].ravel() for k in block.parameters])
    information = block.information([(rows.times[:7], rows.values[:7], 1.0)], p)
    assert flat @ information @ flat / expected == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name, tol):
    (model, cohort), case = load_general(name), GENERAL[name]
    assert hp.log_likelihood(model, cohort, tol=tol).item() == pytest.approx(
        case["log_likelihood"], abs=tol
    )
    scores = hp.forward_filter(model, cohort, tol=tol)
    assert scores.risk.values == pytest.approx(case["risk"], abs=tol)
    assert scores.state_probability.values == pytest.approx(
        np.array(case["state_probability"]), abs=tol
    )


@pytest.mark.parametrize("name", CASES)
def test_a_file_keeps_its_keys(name):
    written = load_general(name)[0].to_dict()["states"]
    assert [s["emission"] for s in written] == [
        s["emission"] for s in GENERAL[name]["model"]["states"]
    ]


def test_a_kernel_without_a_filter_is_refused():
    with pytest.raises(hp.InputError, match="use 'matern12'"):
        load_general("trajectory")[0].replace(kernels=["squared_exponential"] * 4)


def test_the_monitor_matches_the_batch_filter():
    model, cohort = load_general("trajectory, Student t")
    monitor, rows = hp.Monitor(model), zip(cohort.times, cohort.values, strict=True)
    risks = [monitor.update(t, dict(zip(model.streams, y, strict=True))).risk for t, y in rows]
    assert risks == pytest.approx(hp.forward_filter(model, cohort).risk.values, abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_has_the_gradient_of_its_values(name):
    model, cohort = load_general(name)
    space, likelihood = Unconstrained(model), Likelihood(model, bind(model, cohort))
    x = space.vector(model.parameters)
    gradient = space.pull_back(x, likelihood.value_and_gradient(space.parameters(x))[1])
    step = 1e-5 * np.random.default_rng(0).normal(size=len(x))
    up, down = (likelihood.values(space.parameters(x + s)).item() for s in (step, -step))
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.slow
def test_pymc_has_a_variable_for_the_levels_and_the_tails():
    pytest.importorskip("pymc")
    model, cohort = load_general("trajectory, Student t")
    names = set(hp.bayes.build_model(cohort, start=model).named_vars)
    assert names >= {"level_spread", "level_correlation", "correlation", "degrees_of_freedom"}
