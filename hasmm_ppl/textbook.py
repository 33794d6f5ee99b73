"""The paper's model in plain NumPy on a fine grid. It is slow, and is meant to be read first.

A sojourn in state i has a length s, of density v_i(s) and survival S_i(s), and leads to state j
with probability g_ij(s). Its observations, those in [r, u), have the density L_i(r, u). With a_j(u)
the density of entering j at u, jointly with the data before u, and an atom `initial[j]` at 0:

    (1)  q_ij(s) = v_i(s) g_ij(s)
    (2)  p(path, data) = initial × Π over sojourns of q_ij(u - r) L_i(r, u)
    (3)  a_j(u) = Σ_i ∫ a_i(dr) q_ij(u - r) L_i(r, u)
    (4)  p(data to t, in j at t) = ∫ a_j(dr) S_j(t - r) L_j(r, t]
    (5)  p(data, ends at T in j) = ∫ a_j(dr) v_j(T - r) L_j(r, T]
    (6)  risk at t = Σ_j ∫ a_j(dr) S_j(t - r) L_j(r, t] r_j(t - r) / p(data to t)
    (7)  p(came from i, entered at r | entered j at u, data) ∝ a_i(dr) q_ij(u - r) L_i(r, u)
    (8)  Q(θ) = the mean of log p(path, data | θ) over paths drawn from the posterior

In (2) the last sojourn has v in place of q, or S if it is censored. In (6) r_j is the risk of a
sojourn in j that has reached a given age. Shapes name N states, n observations and K cells of time.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, optimize, special, stats

from hasmm_ppl._arguments import check_count, check_positive, generator
from hasmm_ppl._types import CENSORED, Floats, Ints, Seed
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import Records, bind, log_jacobians
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

__all__ = ["forward_filter", "log_likelihood", "mcem_iteration", "sample_paths"]

log_sum = np.logaddexp.reduce


def log(x: Any) -> Floats:
    """The logarithm of a probability, which may be 0, or by rounding just below."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))


# The model


def log_v(model: HASMM, s: Floats) -> Floats:
    """(..., N) log density of a sojourn of length s."""
    return stats.gamma.logpdf(s[..., None], model.parameters.shape, scale=1 / model.parameters.rate)


def S(model: HASMM, s: Floats) -> Floats:
    """(..., N) probability that a sojourn lasts longer than s."""
    return special.gammaincc(model.parameters.shape, model.parameters.rate * s[..., None])


def g(model: HASMM, s: Floats) -> Floats:
    """(..., N, N) probability of j after a sojourn of length s in i; 0 if i is absorbing."""
    logit = model.parameters.eta + model.parameters.beta * s[..., None, None]
    return special.softmax(np.where(model.allowed, logit, -1e300), axis=-1) * model.allowed


def log_L(model: HASMM, i: int, times: Floats, values: Floats) -> Floats:
    """(n,) log density of the first 1, 2, ..., n of these observations, as one sojourn in i."""
    p = model.parameters
    row, d = np.nonzero(~np.isnan(values))  # Each measurement's row and stream.
    k = correlation(model.kernels[i], np.abs(times[row, None] - times[row]) / p.length_scale[i, 0])
    root = np.linalg.cholesky(p.covariance[i][np.ix_(d, d)] * k + np.diag(p.noise_variance[i, d]))
    z = linalg.solve_triangular(root, values[row, d] - p.mean[i, d], lower=True)
    given_earlier = -(z**2 + np.log(2 * np.pi)) / 2 - np.log(root.diagonal())
    return np.bincount(row, given_earlier, len(times)).cumsum()


# One episode


class Forward:
    """The forward recursion (3) for one episode, and what is read from it.

    Time is cut into cells, with an edge at every observation. Cell k is (edge[k - 1], edge[k]), and
    cell 0 is the instant 0. A sojourn that begins in a cell is taken to begin at its middle, r[k].
    """

    def __init__(self, model: HASMM, episode: Records, step: float) -> None:
        times, values, n, N = episode.times, episode.values, len(episode.times), model.n_states
        self.model, self.times, self.outcome = model, times, episode.outcome[0]
        T = episode.end_time[0]
        self.edge = np.union1d(np.linspace(0, T, math.ceil(T / step) + 1), times)  # (K + 1,)
        self.r = np.append(0.0, (self.edge[:-1] + self.edge[1:]) / 2)  # (K + 1,)
        self.seen = np.append(0, np.searchsorted(times, self.edge[1:]))  # Observations before r.

        # At [b, c, i]: the observations b to c - 1, as one sojourn in i.
        self.log_L = np.zeros((n + 1, n + 1, N))
        for b, i in np.ndindex(n, N):
            known = log(episode.permitted[b:, i]).cumsum()  # -inf once a known state rules out i.
            self.log_L[b, b + 1 :, i] = log_L(model, i, times[b:], values[b:]) + known

        self.log_a = np.empty((len(self.r), N))  # [k, j]: a_j integrated over cell k.
        self.log_a[0] = log(model.parameters.initial)
        for k in range(1, len(self.r)):
            log_qL = self.log_qL(k)
            arriving = log_sum(self.log_a[:k, :, None] + log_qL[:k], axis=(0, 1))  # (N,)
            # Any number of further transitions can fit in the cell itself: 1 + q + q² + ...
            further = np.linalg.inv(np.eye(N) - np.exp(log_qL[k]))  # (N, N)
            self.log_a[k] = log_sum(arriving[:, None] + log(further))

    def log_qL(self, k: int) -> Floats:
        """(k + 1, N, N) at [m, i, j]: q_ij L_i, by (1), of a sojourn from cell m that ends in k."""
        shortest, longest = np.maximum(self.edge[k - 1 : k + 1, None] - self.r[: k + 1], 0)
        ends = S(self.model, shortest) - S(self.model, longest)  # v integrated over the cell.
        q = ends[:, :, None] * g(self.model, (shortest + longest) / 2)
        return log(q) + self.log_L[self.seen[: k + 1], self.seen[k], :, None]

    def log_ongoing(self, t: float) -> Floats:
        """(cells to t, N) the terms of (4), by the cell and the state of the sojourn under way."""
        m, n = self.edge <= t, np.searchsorted(self.times, t, side="right")
        return self.log_a[m] + log(S(self.model, t - self.r[m])) + self.log_L[self.seen[m], n]

    def log_last_sojourn(self) -> Floats:
        """(K + 1, N) the terms of the likelihood: of (5), or of (4) for a censored episode."""
        T = self.edge[-1]
        if self.outcome == CENSORED:
            return self.log_ongoing(T)
        # v is averaged over each cell, since it has a pole at 0 if the shape is below 1.
        v = np.diff(S(self.model, T - self.edge), axis=0) / np.diff(self.edge)[:, None]
        terms = self.log_a + np.vstack([log_v(self.model, T), log(v)]) + self.log_L[self.seen, -1]
        return np.where(np.arange(self.model.n_states) == self.outcome, terms, -np.inf)

    def draw_path(self, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The states and lengths of a path's sojourns, drawn from the last to the first by (7)."""
        sojourns = [draw_index(self.log_last_sojourn(), rng)]
        while sojourns[-1][0] > 0:
            k, j = sojourns[-1]
            sojourns.append(draw_index(self.log_a[: k + 1] + self.log_qL(k)[:, :, j], rng))
        cell, state = np.transpose(sojourns[::-1])
        transitions = np.sort(rng.uniform(self.edge[cell[1:] - 1], self.edge[cell[1:]]))
        return state, np.diff([0, *transitions, self.edge[-1]])


def draw_index(log_weight: Floats, rng: np.random.Generator) -> tuple[Any, ...]:
    """The index of one entry, drawn in proportion to its weight."""
    chosen = rng.choice(log_weight.size, p=special.softmax(log_weight).ravel())
    return np.unravel_index(chosen, log_weight.shape)


def risk_by_age(model: HASMM, horizon: float, step: float) -> tuple[Floats, Floats]:
    """(A,) ages and (A, N) r_j of (6), found by lengthening the horizon a step at a time."""
    p, adverse = model.parameters, np.array(model.states) == model.adverse
    steps = np.ceil(horizon / step)
    step = horizon / steps if steps < math.inf else step
    age = np.arange(0, stats.gamma.isf(1e-9, p.shape, scale=1 / p.rate).max(), step)
    goes_on = S(model, age + step) / np.maximum(S(model, age), 1e-300)  # (A, N)
    leads_to = g(model, age + step / 2)  # (A, N, N)
    r, change = np.zeros(goes_on.shape), 1.0
    while steps > 0 and change > 1e-8:
        if_it_goes_on, if_it_ends = np.vstack([r[1:], r[-1]]), adverse + leads_to @ r[0]
        longer = goes_on * if_it_goes_on + (1 - goes_on) * if_it_ends
        r, change, steps = longer, (longer - r).max(), steps - 1
    return age, r


# A cohort


def grid_step(model: HASMM, step: float | None) -> float:
    """The width of a cell. Every function calls this, so it also refuses unsupported models."""
    left_out = {
        "another sojourn distribution or family": not (
            model.has_gamma_sojourns and model.has_one_process
        ),
        "covariates": bool(model.covariates),
        "informative measurement": model.informative,
        "a length scale for each stream": any(model.independent),
        "an emission power": model.emission_power != 1,
    }
    for feature in filter(left_out.get, left_out):
        raise InputError(
            f"the textbook has only the paper's model, and this one has {feature}; use the "
            "functions of hasmm_ppl itself"
        )
    shape, rate = model.parameters.shape, model.parameters.rate
    scale = (np.minimum(shape, np.sqrt(shape)) / rate).min()
    return scale / 30 if step is None else check_positive("step", step)


def each_episode(model: HASMM, records: Records, step: float | None) -> Iterator[Forward]:
    if records.entry_time.any() or np.isfinite(records.interval_start()).any():
        raise InputError("the textbook has only the paper's model: no delayed entry or ended_after")
    records.refuse_exact("the textbook", rows=True)
    step = grid_step(model, step)
    for e in range(records.n_episodes):
        forward = Forward(model, records.take([e]), step)
        if forward.log_last_sojourn().max() == -np.inf:
            raise InputError(f"the episode at position {e} is impossible under the model")
        yield forward


def log_likelihood(model: HASMM, cohort: Cohort, step: float | None = None) -> xr.DataArray:
    """Log density of each episode's values and ending: (5), or (4) if it is censored.

    Parameters
    ----------
    model, cohort
        As for `hasmm_ppl.log_likelihood`.
    step : float, optional
        The width of the widest cell of the grid. The default is a thirtieth of the smallest mean or
        standard deviation of a sojourn. Halving it takes up to four times as long.

    Returns
    -------
    xarray.DataArray
        Over `episode`.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, or an episode is impossible under it.
    """
    records = bind(model, cohort)
    values = [log_sum(f.log_last_sojourn(), axis=None) for f in each_episode(model, records, step)]
    by_row = log_jacobians(model, records.values)  # Zeros, unless a stream is logged.
    jacobian = np.bincount(cohort.episode_of_observation, by_row, len(cohort))
    return xr.DataArray(values + jacobian, {"episode": cohort.episodes}, name="log_likelihood")


def forward_filter(
    model: HASMM, cohort: Cohort, step: float | None = None, horizon: float | None = None
) -> xr.Dataset:
    """State probabilities (4) and risk (6) at each observation, given the data up to it.

    Parameters
    ----------
    model, cohort, step
        As for `log_likelihood`.
    horizon : float, optional
        The time limit of the risk. The default is the model's horizon, or else no limit.

    Returns
    -------
    xarray.Dataset
        `state_probability` and `risk`, over `observation`.

    Raises
    ------
    InputError
        As `log_likelihood` does, or if `horizon` is not positive.
    """
    passes = each_episode(model, bind(model, cohort, outcomes=False), step)
    horizon = (model.horizon or math.inf) if horizon is None else horizon
    horizon = horizon if horizon == math.inf else check_positive("horizon", horizon)
    age, r = risk_by_age(model, horizon, grid_step(model, step))
    probabilities, risks = [], []
    for forward in passes:
        for t in forward.times:
            probability = special.softmax(forward.log_ongoing(t))  # (cells to t, N)
            r_now = [np.interp(t - forward.r[: len(probability)], age, r_j) for r_j in r.T]
            probabilities.append(probability.sum(axis=0))
            risks.append(np.sum(probability.T * r_now))
    by_state = ("observation", "state"), np.reshape(probabilities, (-1, model.n_states))
    return xr.Dataset(
        {"state_probability": by_state, "risk": ("observation", risks)},
        {
            "state": list(model.states),
            "episode": ("observation", cohort.episodes[cohort.episode_of_observation]),
            "time": ("observation", cohort.times),
        },
        {"adverse": model.adverse, "horizon": horizon},
    )


def sample_paths(
    model: HASMM, cohort: Cohort, draws: int = 1000, seed: Seed = None, *, step: float | None = None
) -> Paths:
    """Draw each episode's path from its posterior: forward filtering (3), backward sampling (7).

    Parameters
    ----------
    model, cohort, step
        As for `log_likelihood`.
    draws : int
        The number of paths for each episode.
    seed : int or numpy.random.Generator, optional

    Raises
    ------
    InputError
        As `log_likelihood` does.
    """
    rng, draws = generator(seed), check_count("draws", draws)
    passes = each_episode(model, bind(model, cohort), step)
    sojourns = [[forward.draw_path(rng) for _ in range(draws)] for forward in passes]
    return Paths.from_stays(
        sojourns, episodes=cohort.episodes, states=model.states, end_time=cohort.end_time
    )


# Learning


def mcem_iteration(
    model: HASMM, cohort: Cohort, draws: int = 20, seed: Seed = None, *, step: float | None = None
) -> HASMM:
    """One iteration of FFBS-MCEM: draw paths by (7), then maximise Q (8).

    By (2), Q is a sum of parts with no parameter in common: one for the first state, and for each
    state one for its sojourns and one for its observations. Nothing bounds the parameters, so each
    state needs enough sojourns to have a maximum.

    Parameters
    ----------
    model, cohort, draws, seed, step
        As for `sample_paths`.

    Returns
    -------
    HASMM
        The model that maximises Q.

    Raises
    ------
    InputError
        As `log_likelihood` does.

    References
    ----------
    Alaa and van der Schaar (2018), "A Hidden Absorbing Semi-Markov Model for Informatively Censored
    Temporal Data: Learning and Inference", Journal of Machine Learning Research 19.
    """
    paths, records = sample_paths(model, cohort, draws, seed, step=step), bind(model, cohort)
    first = np.bincount(paths.state[paths.offsets[:-1]], minlength=model.n_states)
    model = model.replace(initial=first / first.sum())

    episode, last = paths.path_of_stay // draws, paths.offsets[1:] - 1  # (sojourns,), (paths,)
    following = np.roll(paths.state, -1)  # (sojourns,) the next state, or else the outcome.
    following[last] = records.outcome[episode[last]]
    span = np.column_stack([paths.start, paths.end])  # (sojourns, 2)
    span[last, 1] = np.inf  # An observation at the very end belongs to the last sojourn.
    rows = [np.searchsorted(cohort.times[cohort.rows(e)], span[k]) for k, e in enumerate(episode)]
    spans = records.offsets[episode, None] + rows  # (sojourns, 2) the range of each one's rows.

    for i in np.unique(paths.state):
        in_state = paths.state == i
        Q = partial(Q_of_sojourns, i, paths.duration[in_state], following[in_state])
        model = maximise(Q, model, i, ["shape", "rate", "eta", "beta"])
        Q = partial(Q_of_observations, i, records, Counter(map(tuple, spans[in_state])))
        model = maximise(Q, model, i, ["mean", "covariance", "noise_variance", "length_scale"])
    return model


def Q_of_sojourns(i: int, s: Floats, following: Ints, model: HASMM) -> float:
    """The mean log of v_i g_ij in (2), or of S_i, over the sojourns in i, whose lengths are s."""
    length = np.where(following == CENSORED, log(S(model, s)[:, i]), log_v(model, s)[:, i])
    moved = (following != CENSORED) & ~model.absorbing[i]
    log_g = np.where(moved, log(g(model, s)[np.arange(len(s)), i, following]), 0)
    return float(np.mean(length + log_g))


def Q_of_observations(i: int, records: Records, spans: Counter, model: HASMM) -> float:
    """The mean log of L_i in (2) over the sojourns in i, counted by their spans of rows."""
    total = 0.0
    for (b, c), count in spans.items():
        if c > b:
            total += count * log_L(model, i, records.times[b:c], records.values[b:c])[-1]
    return total / spans.total()


def maximise(Q: Callable[[HASMM], float], model: HASMM, i: int, names: list[str]) -> HASMM:
    """The model in which these parameters of state i maximise Q, by numerical gradients."""
    old = {name: getattr(model.parameters, name) for name in names}
    ends = np.cumsum([old[name][i].size for name in names])

    def changed_by(x: Floats) -> HASMM:  # Any x gives a valid model, and 0 gives the old one.
        new = {name: values.copy() for name, values in old.items()}
        for name, part in zip(names, np.split(x, ends[:-1]), strict=True):
            change = part.reshape(old[name][i].shape)
            if name in ("eta", "beta", "mean"):
                new[name][i] += change
            elif name == "covariance":
                root = np.linalg.cholesky(old[name][i]) @ linalg.expm(np.tril(change))
                new[name][i] = root @ root.T
            else:
                new[name][i] *= np.exp(change)
        return model.replace(**new)

    start = np.zeros(ends[-1])
    best = optimize.minimize(lambda x: -Q(changed_by(x)), start, method="BFGS", tol=1e-3)
    return changed_by(best.x)
