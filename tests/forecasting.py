"""Models whose measurements act on their hazards, and the exact answers for one kind of them."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import hasmm_ppl as hp
from hasmm_ppl.model.parameters import chain_at

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def marker_model(**changes):
    """Two Markov states, with independent normal measurements of a marker that hastens death."""
    on_hazards = np.zeros((4, 4, 1))
    on_hazards[:2, 3], on_hazards[0, 1] = 1.0, 0.5
    parameters = hp.Parameters.neutral(
        4,
        1,
        1,
        initial=[0.7, 0.3, 0, 0],
        rate=[0.15, 0.25, 1, 1],
        eta=[[0, 0, -0.5, -1.5], [0, 0, -1, -0.5], [0] * 4, [0] * 4],
        mean=[[0], [0.7], [0], [0]],
        noise_variance=0.1,
        sampling_rate=0.8,
        hazard_effect=on_hazards,
    )
    return hp.HASMM(
        states=["well", "ill", "home", "died"],
        streams=["x"],
        adverse="died",
        allowed=[[0, 1, 1, 1], [1, 0, 1, 1], [0] * 4, [0] * 4],
        stays=["gamma", "gamma", "instant", "instant"],
        kernels=["white"] * 4,
        parameters=parameters,
        covariates=[hp.Covariate("x", varying=True)],
        effects=["hazard"],
        sampling="simulation",
    ).replace(**changes)


class ByQuadrature:
    """Such a model as a Markov chain on (state, latest value), with the value on Gauss nodes."""

    def __init__(self, model, latest):
        p = model.parameters
        spread = np.sqrt(p.covariance[:2, 0] + p.noise_variance[:2])
        self.values = np.append(latest, p.mean[:2] + spread * NODES)
        k, chain = len(self.values), chain_at(p, self.values[:, None], model.exits)
        odds = np.exp(chain.eta[:, :2]) * model.allowed[:2]
        leaving = p.rate[:2] * np.exp(-chain.log_stretch[:, :2])
        hidden, visit = np.zeros((2, 4, k, 4, k))
        for i in range(4):
            visit[i, :, i] = np.eye(k)
        for i in range(2):
            hidden[i, range(k), :, range(k)] = odds[:, i] * (leaving / odds.sum(axis=2))[:, i, None]
            hidden[i, range(k), i, range(k)] = -leaving[:, i]
            visit[i, :, i] = np.append(0, np.outer(np.eye(2)[i], WEIGHTS / WEIGHTS.sum()))
        self.hidden, self.visit = hidden.reshape(4 * k, -1), visit.reshape(4 * k, -1)
        self.generator = self.hidden + p.sampling_rate.repeat(k)[:, None] * (
            self.visit - np.eye(4 * k)
        )

    def occupancy(self, start, horizon, visits=None):
        """From these state probabilities. `visits` are times ahead, in place of the rate."""
        shares = np.outer(start, np.eye(len(self.values))[0]).ravel()
        for gap in np.diff([0, *(visits or ()), horizon]):
            shares = shares @ expm(gap * (self.generator if visits is None else self.hidden))
            shares = shares @ self.visit
        return shares.reshape(4, -1).sum(axis=1)


def patient(times=(0.0, 1.0), values=(0.3, -1.5), **fields):
    rows = {"episode": "a", "time": times, "x": values}
    return hp.read_cohort(pd.DataFrame(rows | fields))
