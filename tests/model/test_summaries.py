import numpy as np
import pytest
from scipy import integrate, special, stats

import hasmm_ppl as hp
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.model import KERNELS
from tests.examples import random_model


@pytest.mark.parametrize("shape", [0.05, 0.6, 3, 200])
def test_next_state_probability_against_adaptive_quadrature(shape):
    model = random_model(3).replace(shape=shape, rate=shape / 8)
    p, targets = model.parameters, [0, 2, 3]

    def chance(quantile):
        stay = special.gammaincinv(shape, quantile) / p.rate[1]
        return special.softmax(p.eta[1, targets] + p.beta[1, targets] * stay)

    found = model.next_state_probability().sel(state="watch1").values
    np.testing.assert_allclose(found[targets], integrate.quad_vec(chance, 0, 1)[0], atol=1e-7)
    assert found[1] == 0
    median = stats.gamma(shape, scale=8 / shape).median()
    curve = model.next_state_probability([0, median]).sel(state="watch1").values
    np.testing.assert_allclose(curve[:, targets], [chance(0), chance(0.5)])


def test_ending_probability_against_a_plain_simulation():
    """Fails by chance once in 15,000 seeds; ignoring the time in a state is detected."""
    model, rng, size = random_model(3), np.random.default_rng(1), 200_000
    p = model.parameters
    state = rng.choice(4, size, p=p.initial)
    while (moving := ~model.absorbing[state]).any():
        now = state[moving]
        logit = p.eta[now] + p.beta[now] * rng.gamma(p.shape[now], 1 / p.rate[now])[:, None]
        logit = np.where(model.allowed[now], logit, -np.inf)
        state[moving] = (logit + rng.gumbel(size=logit.shape)).argmax(axis=1)
    share = (state == 3).mean()
    error = np.sqrt(share * (1 - share) / size)
    assert abs(model.ending_probability().sel(outcome="deteriorated") - share) < 4 * error
    faulty = model.replace(beta=0).ending_probability()
    assert abs(faulty.sel(outcome="deteriorated") - share) > 4 * error
    np.testing.assert_allclose(model.ending_probability(by_state=True).sum("outcome"), 1)


def test_mean_stays_and_correlations():
    model = random_model(1).replace(
        shape=3, rate=0.5, covariance=[[4, -3], [-3, 9]], noise_variance=[5, 16]
    )
    assert model.mean_stays().sel(state="stable") == 6
    assert model.stream_correlations()[0, 0, 1] == -0.5
    assert model.stream_correlations(include_noise=True)[0, 0, 1] == pytest.approx(-0.2)
    assert "risk of 'deteriorated'" in repr(model) and repr(model).count("absorbing") == 2
    assert "emission power: 0.5" in repr(model.replace(emission_power=0.5))
    with pytest.raises(hp.InputError, match="time_in_state"):
        model.next_state_probability(-1)


def test_reordering_the_states_changes_no_summary():
    model = random_model(2, covariates=True, informative=True)
    moved = model.reorder([2, 3, 1, 0])
    assert [moved.to_dict()["states"][i] for i in (3, 2, 0, 1)] == model.to_dict()["states"]
    np.testing.assert_allclose(moved.ending_probability()[::-1], model.ending_probability())


@pytest.mark.parametrize(("kernel", "nu"), list(zip(KERNELS[1:4], [0.5, 1.5, 2.5], strict=True)))
def test_the_matern_kernels_against_their_bessel_form(kernel, nu):
    distance = np.linspace(0.01, 6, 30)
    x = np.sqrt(2 * nu) * distance
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(correlation(kernel, distance), expected)


@pytest.mark.parametrize("order", [[0, 1, 3], [0, 1, 1, 3], [0, 1, 2, 4]])
def test_an_order_must_hold_every_state_once(order):
    with pytest.raises(hp.InputError, match="each of the 4 states"):
        random_model(1).reorder(order)
