"""BackwardSampling (Algorithm 6). Its paths do not follow the posterior.

From the end backward, each stay is either the first, or comes from BARSampler given the forward
message at its end. So its length is drawn without regard to the observations that it covers.

Repairs: see `first_stay`; a state that no move leads to is never drawn as a later stay; and before
the first observation the message is the prior. The paper has no censored episodes. Their last
state is drawn here from the last message, and its age in proportion to S(age).
"""

import numpy as np
from scipy.special import xlogy

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints, Seed
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import check_lengths
from hasmm_ppl.exact.sampling.paths import MAX_PATHS
from hasmm_ppl.exact.scoring import score
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.validity import reachable
from hasmm_ppl.published.first_stay import LAST, FirstStay
from hasmm_ppl.published.lagged_filter import Prepared, log_messages, log_prior, prepare
from hasmm_ppl.published.rejection import bar_sampler, draw_index, survival_sampler, tr_sampler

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
    """Paths from the paper's backward sampler, which is biased: use it as a control.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    draws : int
        Paths for each episode.
    seed : int or numpy.random.Generator, optional
    exact_filter : bool
        Whether the forward messages are exact, which leaves the sampler's own error.
    step : float, optional
        That of the look-up table; see `transition_table`.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, an ending is known only to an interval, or there would
        be over 50 million paths.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 6.
    """
    records = bind(model, cohort)
    check_lengths(model, records, cohort.episodes, records.end_time)
    if check_count("draws", draws) * len(cohort) > MAX_PATHS:
        raise InputError(f"{draws:,} draws of {len(cohort):,} episodes exceed {MAX_PATHS:,} paths")
    model = model.replace(emission_power=1.0)
    exact = xlogy(1, score(model, cohort, workers=1).state_probability) if exact_filter else None
    seeds = generator(seed).integers(2**63, size=len(cohort))

    stays: list[Floats] = [np.empty((0, 4))]
    for e, episode in enumerate(prepare(model, records, records.end_time, step)):
        name, rng = cohort.episodes[e], np.random.default_rng(seeds[e])
        first_stay = FirstStay(episode.runner, name)
        messages = log_messages(episode, name) if exact is None else exact[cohort.rows(e)]
        stays.append(_backward(episode, messages, first_stay, e * draws + np.arange(draws), rng))
    path, state, start, duration = np.concatenate(stays).T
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


def _backward(
    episode: Prepared, messages: Floats, first_stay: FirstStay, path: Ints, rng: np.random.Generator
) -> Floats:
    """A row (path, state, start, duration) for each stay, by path and then in order of time."""
    model, data = episode.model, episode.runner
    p = model.parameters
    rounds: list[Floats] = []
    can_be_entered = (p.initial > 0) @ reachable(model.allowed) @ model.allowed
    can_end = (np.arange(model.n_states) == data.outcome) | (data.outcome == CENSORED)
    precedes = np.vstack([model.allowed.T, can_end])  # Its last row is that of LAST.
    left, following = np.full(len(path), data.end_time), np.full(len(path), LAST)
    while len(path):
        later = precedes[following] & can_be_entered
        first = first_stay.chance(left, following)
        first[~later.any(axis=1) & ~first.any(axis=1)] = p.initial
        first *= precedes[following]
        rest = np.maximum(1 - first.sum(axis=1), 0) * later.any(axis=1)
        state = draw_index(xlogy(1, np.column_stack([first, rest])), rng)
        stay, going = left.copy(), state == model.n_states

        message = _message_at(episode, messages, left[going], later[going])
        if rounds:
            state[going], stay[going] = bar_sampler(
                p, model.allowed, message, following[going], left[going], rng
            )
        else:
            state[going] = draw_index(message, rng)
            last_sampler = survival_sampler if data.outcome == CENSORED else tr_sampler
            stay[going] = last_sampler(p, state[going], left[going], rng)
        start = np.where(going, np.maximum(left - stay, _EARLIEST), 0.0)
        rounds.append(np.column_stack([path, state, start, stay]))
        path, following, left = path[going], state[going], start[going]
    stays = np.concatenate(rounds[::-1])
    return stays[np.argsort(stays[:, 0], kind="stable")]


def _message_at(episode: Prepared, messages: Floats, times: Floats, usable: Bools) -> Floats:
    """(K, N) the latest log message at each time. If it excludes every usable state, it is flat."""
    seen = np.searchsorted(episode.runner.times, times, side="right")
    message = np.empty(usable.shape)
    message[seen > 0] = messages[seen[seen > 0] - 1]
    message[seen == 0] = log_prior(episode, times[seen == 0])
    message[~(usable & np.isfinite(message)).any(axis=1)] = 0.0
    return np.where(usable, message, -np.inf)
