"""Algorithm 7: one draw of paths, reweighted by their prior density."""

import numpy as np
import pytest
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl import published
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.published import mcem
from tests.examples import one_episode, random_model

MODEL = random_model(1, 3, 1, kernel="white", shapes=(2.0, 4.0), separation=2.0)


def test_the_weights_see_the_path_and_not_the_observations():
    model = random_model(0, informative=True)
    p, cohort = model.parameters, one_episode(model, [1.0], [0.3, 0.1], 5.0, "stable")
    paths = hp.Paths.from_stays(
        [[([1, 0], [2, 3])]], episodes=[0], states=model.states, end_time=[5]
    )
    stays = gamma.pdf([2, 3], p.shape[[1, 0]], scale=1 / p.rate[[1, 0]])
    right = p.initial[1] * stays.prod() * transition_function(p, model.allowed, 1, 2.0)[0]
    assert mcem.path_log_prior(model, bind(model, cohort), paths) == pytest.approx(np.log(right))


@pytest.mark.slow
def test_fit_ends_at_a_maximum_on_the_first_paths_under_the_papers_weights():
    cohort = hp.simulate(MODEL, 20, seed=1).cohort
    start = MODEL.replace(mean=MODEL.parameters.mean + 0.3)
    held = ["beta", "shape", "initial", "eta"]
    fit = published.fit(cohort, start, draws=10, fixed=held, tolerance=1e-4, seed=1)
    assert isinstance(fit, hp.Fit) and fit.converged and "biased" in repr(fit)
    assert fit.trace.ess.iloc[0] == pytest.approx(1) and fit.trace.ess.iloc[-1] < 1
    assert fit.model.parameters.shape == pytest.approx(MODEL.parameters.shape)
    exact = hp.log_likelihood(fit.model, cohort).sum().item()
    assert fit.log_likelihood == pytest.approx(exact, abs=0.01)

    records, paths = bind(start, cohort), published.sample_paths(start, cohort, 10, seed=1)
    now, before = (mcem.path_log_prior(model, records, paths) for model in (fit.model, start))

    def objective(model):
        return np.sum(np.exp(now - before) * complete_log_density(model, records, paths))

    for name in ("mean", "rate"):
        for factor in (0.97, 1.03):
            moved = fit.model.replace(**{name: factor * getattr(fit.model.parameters, name)})
            assert objective(moved) < objective(fit.model)


def test_the_iteration_cap_is_not_called_convergence():
    cohort = hp.simulate(MODEL, 5, seed=1).cohort
    fit = published.fit(cohort, MODEL, draws=3, max_iterations=1, seed=1)
    assert fit.stop_reason == "max_iterations" and not fit.converged
    with pytest.raises(hp.InputError, match="tolerance"):
        published.fit(cohort, MODEL, tolerance=0)


def test_redrawing_keeps_the_weights_equal():
    cohort = hp.simulate(MODEL, 5, seed=1).cohort
    options = {"draws": 3, "max_iterations": 2, "seed": 1}
    assert published.fit(cohort, MODEL, redraw=True, **options).trace.ess.values == pytest.approx(1)
    assert published.fit(cohort, MODEL, **options).trace.ess.iloc[-1] < 0.9
