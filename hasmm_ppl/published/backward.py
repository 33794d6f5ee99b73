"""BackwardSampling (Algorithm 6), with TRSampler and BARSampler (Algorithms 4 and 5).

Its paths do not follow the posterior. Going backward from the end, each sojourn is either the
first, or is drawn by BARSampler given the forward message at its end. So its length is drawn
without regard to the observations that it covers.

Corrections: `FirstSojourn` supplies a probability that the paper omits. A state that no transition
leads to is drawn only as the first. Before the first observation, the message is the prior. Either
rejection loop can accept almost nothing, so after some rounds the draws are made by inversion.

The paper has no censored episodes. Here their last state is drawn from the last message, and its
age in proportion to S(age).
"""

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv, xlogy

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints, Seed
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import EpisodeRunner, check_lengths, impossible
from hasmm_ppl.exact.sampling.paths import MAX_PATHS, EpisodeSampler
from hasmm_ppl.exact.sampling.proposal import first_sojourn_probability
from hasmm_ppl.exact.scoring import score
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.model.validity import reachable
from hasmm_ppl.published.lagged_filter import Prepared, log_messages, log_prior, prepare

LAST = -1
"""In place of the state that follows the last sojourn."""
TR_ROUNDS = 8
BAR_ROUNDS = 32
QUANTILES = 256
_TINY = np.finfo(float).tiny
_EARLIEST = 1e-280


def sample_paths(
    model: HASMM,
    cohort: Cohort,
    draws: int = 1000,
    seed: Seed = None,
    *,
    exact_filter: bool = False,
    step: float | None = None,
) -> Paths:
    """Paths from the paper's backward sampler. It is biased, so use it only as a control.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    draws : int
        The number of paths for each episode.
    seed : int or numpy.random.Generator, optional
    exact_filter : bool
        Whether to use exact forward messages, which leaves only the sampler's error.
    step : float, optional
        The step of the look-up table; see `transition_table`.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, an ending is interval-censored, or there would be
        over 50 million paths.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 6.
    """
    records = bind(model, cohort)
    check_lengths(model, records, cohort.episodes, markov=False)
    if check_count("draws", draws) * len(cohort) > MAX_PATHS:
        raise InputError(f"{draws:,} draws of {len(cohort):,} episodes exceed {MAX_PATHS:,} paths")
    model = model.replace(emission_power=1.0)
    exact = xlogy(1, score(model, cohort, workers=1).state_probability) if exact_filter else None
    seeds = generator(seed).integers(2**63, size=len(cohort))

    sojourns: list[Floats] = [np.empty((0, 4))]
    for e, episode in enumerate(prepare(model, records, records.end_time, step)):
        name, rng = cohort.episodes[e], np.random.default_rng(seeds[e])
        first_sojourn = FirstSojourn(episode.runner, name)
        messages = log_messages(episode, name) if exact is None else exact[cohort.rows(e)]
        paths = e * draws + np.arange(draws)
        sojourns.append(_backward(episode, messages, first_sojourn, paths, rng))
    path, state, start, duration = np.concatenate(sojourns).T
    return Paths(
        episodes=cohort.episodes,
        states=model.states,
        draws=draws,
        offsets=np.searchsorted(path, np.arange(len(cohort) * draws + 1)),
        state=state.astype(np.int64),
        start=start.copy(),
        duration=duration.copy(),
        end_time=records.end_time,
    )


class FirstSojourn:
    """The probability that a sojourn is the first, which Algorithm 6 needs and never derives.

    It is taken from the exact posterior, so that it adds nothing to the method's error.
    """

    def __init__(self, runner: EpisodeRunner, name: object):
        self._exact = EpisodeSampler(runner, seed=0, halvings=1)
        if not np.isfinite(self._exact.log_likelihood):
            raise impossible(name, self._exact.log_likelihood)

    def probability(self, exit_time: Floats, following: Ints) -> Floats:
        """(K, N) P(the sojourn is the first, and in state i | its end, what follows, the data).

        It is proportional to initial_i L_i v_i g_ij, as in the paper. A row is zero if the data
        rule that exit out.
        """
        exact = self._exact
        return first_sojourn_probability(exact.proposal, exact.dynamics, exit_time, following)


def _backward(
    episode: Prepared,
    messages: Floats,
    first_sojourn: FirstSojourn,
    path: Ints,
    rng: np.random.Generator,
) -> Floats:
    """A row (path, state, start, duration) for each sojourn, by path and then in order of time."""
    model, data = episode.model, episode.runner
    p = model.parameters
    rounds: list[Floats] = []
    can_be_entered = (p.initial > 0) @ reachable(model.allowed) @ model.allowed
    can_end = (np.arange(model.n_states) == data.outcome) | (data.outcome == CENSORED)
    precedes = np.vstack([model.allowed.T, can_end])  # Its last row is that of LAST.
    left, following = np.full(len(path), data.end_time), np.full(len(path), LAST)
    while len(path):
        later = precedes[following] & can_be_entered
        first = first_sojourn.probability(left, following)
        first[~later.any(axis=1) & ~first.any(axis=1)] = p.initial
        first *= precedes[following]
        rest = np.maximum(1 - first.sum(axis=1), 0) * later.any(axis=1)
        state = draw_index(xlogy(1, np.column_stack([first, rest])), rng)
        duration, is_later = left.copy(), state == model.n_states

        message = _message_at(episode, messages, left[is_later], later[is_later])
        if rounds:
            state[is_later], duration[is_later] = bar_sampler(
                p, model.allowed, message, following[is_later], left[is_later], rng
            )
        else:
            state[is_later] = draw_index(message, rng)
            last_sampler = survival_sampler if data.outcome == CENSORED else tr_sampler
            duration[is_later] = last_sampler(p, state[is_later], left[is_later], rng)
        start = np.where(is_later, np.maximum(left - duration, _EARLIEST), 0.0)
        rounds.append(np.column_stack([path, state, start, duration]))
        path, following, left = path[is_later], state[is_later], start[is_later]
    sojourns = np.concatenate(rounds[::-1])
    return sojourns[np.argsort(sojourns[:, 0], kind="stable")]


def _message_at(episode: Prepared, messages: Floats, times: Floats, usable: Bools) -> Floats:
    """(K, N) the latest log message at each time. If it excludes every usable state, it is flat."""
    seen = np.searchsorted(episode.runner.times, times, side="right")
    message = np.empty(usable.shape)
    message[seen > 0] = messages[seen[seen > 0] - 1]
    message[seen == 0] = log_prior(episode, times[seen == 0])
    message[~(usable & np.isfinite(message)).any(axis=1)] = 0.0
    return np.where(usable, message, -np.inf)


def tr_sampler(p: Parameters, state: Ints, limit: Floats, rng: np.random.Generator) -> Floats:
    """For each state, a sojourn drawn from v(s) / V(limit) on s < limit."""
    duration, waiting = np.empty(len(state)), np.arange(len(state))
    for _ in range(TR_ROUNDS):
        duration[waiting] = rng.gamma(p.shape[state[waiting]]) / p.rate[state[waiting]]
        waiting = waiting[duration[waiting] >= limit[waiting]]
        if not len(waiting):
            break
    else:
        level = rng.random(len(waiting))
        duration[waiting] = truncated_quantile(p, state[waiting], limit[waiting], level)
    return np.maximum(duration, _TINY)


def bar_sampler(
    p: Parameters,
    allowed: Bools,
    log_message: Floats,
    following: Ints,
    limit: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """For each row, (u, w) with density proportional to alpha(u) g_uj(w) v_u(w) / V_u(limit).

    Here alpha is the row of forward messages and j is the state `following`.

    Correction: an absorbing state never precedes itself. States that cannot lead to j would always
    be rejected, so they are not proposed.
    """
    log_message = np.where(allowed.T[following], log_message, -np.inf)
    state, duration = np.empty(len(limit), np.int64), np.empty(len(limit))
    waiting = np.arange(len(limit))
    for _ in range(BAR_ROUNDS):
        if not len(waiting):
            break
        state[waiting] = draw_index(log_message[waiting], rng)
        duration[waiting] = tr_sampler(p, state[waiting], limit[waiting], rng)
        probability = transition_probability(
            p, allowed, state[waiting], duration[waiting], following[waiting]
        )
        waiting = waiting[rng.random(len(waiting)) >= probability]
    for row in waiting:
        state[row], duration[row] = _invert(
            p, allowed, log_message[row], following[row], limit[row], rng
        )
    return state, duration


def survival_sampler(p: Parameters, state: Ints, limit: Floats, rng: np.random.Generator) -> Floats:
    """For each state, the age of a censored sojourn, drawn in proportion to S(s) on s < limit.

    That is a uniform share of min(sojourn, limit), with the sojourn weighted by that length.
    """
    shape, x = p.shape[state], p.rate[state] * limit
    ended, unfinished = shape * gammainc(shape + 1, x), x * gammaincc(shape, x)
    length_weighted = tr_sampler(p.replace(shape=p.shape + 1), state, limit, rng)
    short = rng.random(len(state)) * (ended + unfinished) < ended
    return rng.random(len(state)) * np.where(short, length_weighted, limit)


def truncated_quantile(p: Parameters, state: Ints, limit: Floats, level: Floats) -> Floats:
    """The quantile of v(s) / V(limit). Where V underflows, v is the power law s^(shape - 1)."""
    shape, rate = p.shape[state], p.rate[state]
    below = gammainc(shape, rate * limit)
    power_law = limit * level ** (1 / shape)
    quantile = np.where(below > 1e-280, gammaincinv(shape, level * below) / rate, power_law)
    return np.clip(quantile, _TINY, np.nextafter(limit, 0))


def transition_probability(
    p: Parameters, allowed: Bools, state: Ints, duration: Floats, to: Ints
) -> Floats:
    """g_ij(s) for each (i, s, j)."""
    probability = np.empty(len(state))
    for i in np.unique(state):
        rows = np.flatnonzero(state == i)
        transitions = transition_function(p, allowed, i, duration[rows])
        probability[rows] = transitions[np.arange(len(rows)), to[rows]]
    return probability


def draw_index(log_weight: Floats, rng: np.random.Generator) -> Ints:
    """One index for each row, in proportion to its weights."""
    return np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)


def _invert(
    p: Parameters,
    allowed: Bools,
    log_message: Floats,
    following: int,
    limit: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Choose among sojourns spread evenly over each state's quantiles, by alpha(u) g_uj(w)."""
    state = np.repeat(np.flatnonzero(np.isfinite(log_message)), QUANTILES)
    level = (np.arange(len(state)) % QUANTILES + rng.random(len(state))) / QUANTILES
    duration = truncated_quantile(p, state, np.full(len(state), limit), level)
    probability = transition_probability(
        p, allowed, state, duration, np.full(len(state), following)
    )
    chosen = draw_index(log_message[state] + np.log(np.maximum(probability, _TINY)), rng)
    return int(state[chosen]), float(duration[chosen])
