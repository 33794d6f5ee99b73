"""A reversible-jump chain over one episode's path that uses only the complete-data density.

One kind of proposal replaces k consecutive sojourns by m new ones that fill the same time, which
covers birth, death and relabelling. The other kind shifts one transition time.

The sojourns always fill the time up to `end_time`, so an instant ending is represented only as a
last transition. An interval-censored ending is followed by a sojourn in the state `gone`, whose
density is flat.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.checks.evidence import Clocks, Evidence
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays import Competing, Gamma, Instant
from hasmm_ppl.stays.incomplete_gamma import log_survival

NONE = -1
LOG_AGE_STEP, AGES = 1e-3, 40_000


class Target(NamedTuple):
    """One episode's complete-data density, as plain arrays."""

    log_initial: Floats
    shape: Floats
    rate: Floats
    """(N,) the parameters of the Gamma proposal that approximates each sojourn distribution."""
    excess: Floats
    """(2, N, ages) the true log density and log survival minus the Gamma's, on a log-age grid."""
    least_log_age: float
    changes: Floats
    speed: Floats
    origin: Floats
    eta: Floats
    beta: Floats
    """As in `Clocks`."""
    times: Floats
    log_observations: Floats
    """(N, n + 1, n + 1) at [i, a, b], the log factor of rows a to b - 1 as one sojourn in i."""
    silence_rate: Floats
    observed_until: float
    ended_after: float
    end_time: float
    outcome: int
    """The last state, which is `gone` if there is one."""
    instant: bool
    """Whether the last sojourn ends with a transition to the outcome."""
    gone: int
    """The instant outcome, or else an added state; NONE if the time of the ending is known."""
    proposal: Floats
    """(2, N + 1, N) proposal probability of a state, by whether it is last and what precedes it."""


def target_of(episode: Evidence, allowed: Bools) -> Target:
    clocks, outcome, table = episode.clocks, episode.outcome, episode.log_density
    if any(isinstance(law, Competing) for law in clocks.laws):
        raise InputError(
            "the reference sampler draws the next state from a softmax, so the hazards of a state "
            "must all be exponential; the Monte Carlo reference takes any model"
        )
    silence_rate, width = episode.silence_rate, episode.end_time - episode.ended_after
    instant = outcome != CENSORED and clocks.laws[outcome].instant
    if width and not instant:
        clocks, allowed = _with_gone(clocks, outcome), np.pad(allowed, (0, 1))
        allowed[outcome, -1], outcome = True, len(table)
        table = np.vstack([table, np.zeros_like(table[:1])])
        silence_rate = np.append(silence_rate, 0)
    gone, instant = outcome if width else NONE, instant and not width

    # Each clock is rescaled to a typical speed of 1, so that proposals suit the covariates.
    pace = np.exp(np.log(clocks.speed).mean(axis=0))
    clocks = replace(clocks, speed=clocks.speed / pace)
    laws = [
        Gamma(shape=1, rate=1 / (width or 1)) if law.instant else law.stretched(-math.log(c))
        for law, c in zip(clocks.laws, pace, strict=True)
    ]
    near = [_gamma_near(law) for law in laws]
    least_log_age = math.log(episode.end_time * clocks.speed.max()) - LOG_AGE_STEP * (AGES - 2)
    ages = np.exp(least_log_age + LOG_AGE_STEP * np.arange(AGES))
    excess = np.zeros((2, len(laws), AGES))
    for i, (law, gamma) in enumerate(zip(laws, near, strict=True)):
        if law is not gamma:
            excess[0, i] = np.maximum(law.log_density(ages), -1e100) - gamma.log_density(ages)
            excess[1, i] = np.maximum(law.log_survival(ages), -1e100) - gamma.log_survival(ages)

    follows = np.vstack([allowed, clocks.initial > 0])  # The row NONE is the episode's start.
    can_be_last = allowed[:, outcome] if instant else np.arange(len(allowed)) == outcome
    if outcome == CENSORED:
        can_be_last = np.array([not law.instant for law in clocks.laws])
    feasible = np.array([follows & allowed.any(axis=1), follows & can_be_last])
    with np.errstate(divide="ignore"):
        log_initial = np.log(clocks.initial)
    return Target(
        log_initial=log_initial,
        shape=np.array([gamma.values["shape"] for gamma in near]),
        rate=np.array([gamma.values["rate"] for gamma in near]),
        excess=excess,
        least_log_age=least_log_age,
        **{
            k: np.array(getattr(clocks, k), order="C")
            for k in ("changes", "speed", "origin", "eta", "beta")
        },
        times=episode.times.copy(),
        log_observations=table,
        silence_rate=silence_rate,
        observed_until=episode.observed_until,
        ended_after=episode.ended_after,
        end_time=episode.end_time,
        outcome=outcome,
        instant=instant,
        gone=gone,
        proposal=feasible / np.maximum(feasible.sum(axis=2, keepdims=True), 1),
    )


def _with_gone(clocks: Clocks, outcome: int) -> Clocks:
    """Add the state `gone`, which always follows the outcome."""
    eta = np.pad(clocks.eta, [(0, 0), (0, 1), (0, 1)], constant_values=-np.inf)
    eta[:, outcome, -1] = 0.0
    return replace(
        clocks,
        laws=(*clocks.laws, Instant()),
        initial=np.append(clocks.initial, 0.0),
        speed=np.pad(clocks.speed, [(0, 0), (0, 1)], constant_values=1.0),
        eta=eta,
        beta=np.pad(clocks.beta, (0, 1)),
    )


def _gamma_near(law: StayLaw) -> StayLaw:
    if type(law) is Gamma:
        return law
    median = float(law.quantile(np.array([0.5]))[0])
    shape = min(max((median / law.time_scale()) ** 2, 0.5), 20.0)
    return Gamma(shape=shape, rate=shape / median)


def as_path(target: Target, n_states: int, state: Ints, duration: Floats) -> tuple[Ints, Floats]:
    """Convert the chain's sojourns to the form that `Paths` stores."""
    if target.gone != NONE:
        state, duration = state[:-1], duration[:-1]
    if target.instant or NONE < target.gone < n_states:
        return np.append(state, target.outcome), np.append(duration, 0.0)
    return state, duration


def log_density(target: Target, state: Ints, duration: Floats) -> float:
    """log p(path, data)."""
    return _log_stretch(target, NONE, 0.0, state, duration, 0.0, NONE)


def starting_path(target: Target, cap: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """A possible path with a random number of sojourns, so that chains start far apart."""
    # With a finite penalty in place of -inf, the chain can walk toward the known states.
    ruled_out = np.isinf(np.diagonal(target.log_observations, 1, 1, 2))
    count = np.pad(ruled_out.cumsum(axis=1), [(0, 0), (1, 0)])
    lenient = target._replace(log_observations=-50.0 * (count[:, None, :] - count[:, :, None]))
    state, duration, walks = np.zeros(cap, np.int64), np.zeros(cap), 10
    for _ in range(2000):
        n = int(rng.integers(min(cap, max(cap // 3, len(target.shape) + 1)))) + 1
        if not _propose(target, NONE, state[:n], duration[:n], target.end_time, True, 1.0, rng):
            continue
        for _ in range(20):
            if math.isfinite(log_density(target, state[:n], duration[:n])):
                return state[:n], duration[:n]
            n = advance(lenient, state, duration, n, 20 * cap, rng)
        if not (walks := walks - 1):
            break
    raise InputError(f"no possible path of at most {cap} sojourns was found")


@compiled
def advance(
    target: Target, state: Ints, duration: Floats, n: int, moves: int, rng: np.random.Generator
) -> int:
    """Update the first n sojourns in place by Metropolis-Hastings, and return their new number."""
    cap = len(state)
    spare_state, spare_duration = np.empty(cap, np.int64), np.empty(cap)
    for _ in range(moves):
        shift = rng.random() < 0.15
        # k and m have one distribution, and both directions have n - k + 1 places, so these cancel.
        k, m = (2, 2) if shift else (rng.geometric(0.4), rng.geometric(0.4))
        if k > n or n - k + m > cap:
            continue
        a = int(rng.random() * (n - k + 1))
        before, waited = (state[a - 1], duration[a - 1]) if a else (NONE, 0.0)
        after = state[a + k] if a + k < n else NONE
        old_state, old = state[a : a + k], duration[a : a + k]
        new_state, new = spare_state[:m], spare_duration[:m]
        log_ratio = 0.0
        if shift:
            step = (old[0] + old[1]) * (2 * rng.random() - 1) * 0.01 ** rng.random()
            new_state[0], new_state[1] = old_state[0], old_state[1]
            new[0], new[1] = old[0] + step, old[1] - step
            if new[0] <= 0 or new[1] <= 0:
                continue
        else:
            # Half the proposals are broad, since data can force sojourns that the prior makes rare.
            peak, last = (1.0 if rng.random() < 0.5 else math.inf), after == NONE
            if not _propose(target, before, new_state, new, old.sum(), last, peak, rng):
                continue
            log_ratio += _log_proposal(target, before, old_state, old, last, peak)
            log_ratio -= _log_proposal(target, before, new_state, new, last, peak)
        start = duration[:a].sum()
        log_ratio += _log_stretch(target, before, waited, new_state, new, start, after)
        log_ratio -= _log_stretch(target, before, waited, old_state, old, start, after)
        if math.log(rng.random()) < log_ratio:
            for j in range(a + k, n):
                spare_state[j - a - k + m], spare_duration[j - a - k + m] = state[j], duration[j]
            n += m - k
            for j in range(a, n):
                state[j], duration[j] = spare_state[j - a], spare_duration[j - a]
    return n


@compiled
def _log_stretch(
    target: Target,
    before: int,
    waited: float,
    state: Ints,
    duration: Floats,
    start: float,
    after: int,
) -> float:
    """The factors of some consecutive sojourns, and of the transitions into and out of them."""
    total = 0.0
    first = int(np.searchsorted(target.times, min(start, target.end_time)))
    for k in range(len(state)):
        i, sojourn = state[k], duration[k]
        shape, rate, end = target.shape[i], target.rate[i], min(start + sojourn, target.end_time)
        last = after == NONE and k == len(state) - 1
        total += _log_transition(target, before, waited, start, i)
        a, b = np.searchsorted(target.changes, start), np.searchsorted(target.changes, end)
        speed = target.speed[b, i]
        lead = target.origin[b, i] - target.origin[a, i] + (speed - target.speed[a, i]) * start
        age = lead + speed * sojourn
        if i == target.gone:
            total += 0.0 if start > target.ended_after else -math.inf
        elif last and target.outcome == CENSORED:
            total += log_survival(shape, rate * age)[0] + _excess(target, 1, i, age)
        else:
            total += shape * math.log(rate * age) - rate * age - math.lgamma(shape)
            total += _excess(target, 0, i, age) + math.log(speed) - math.log(age)
        stop = len(target.times) if last else int(np.searchsorted(target.times, end))
        total += target.log_observations[i, first, stop]
        total -= target.silence_rate[i] * max(min(end, target.observed_until) - start, 0.0)
        before, waited, start, first = i, sojourn, end, stop
    if after != NONE or target.instant:
        following = target.outcome if after == NONE else after
        return total + _log_transition(target, before, waited, start, following)
    return total if target.outcome == CENSORED or target.outcome == before else -math.inf


@compiled
def _excess(target: Target, kind: int, i: int, age: float) -> float:
    """Linear in the log age, which below the table is exact for a power law."""
    place = (math.log(age) - target.least_log_age) / LOG_AGE_STEP
    k = int(min(place, AGES - 2.0)) if place > 0 else 0
    low, high = target.excess[kind, i, k], target.excess[kind, i, k + 1]
    return low + (high - low) * (max(place, -1e6) - k)


@compiled
def _log_transition(target: Target, i: int, sojourn: float, time: float, j: int) -> float:
    """log g_ij = -log sum_k exp(logit_k - logit_j), or the log probability of starting in j."""
    if i == NONE:
        return target.log_initial[j]
    eta = target.eta[np.searchsorted(target.changes, time)]
    if eta[i, j] == -math.inf:
        return -math.inf
    chosen, total = eta[i, j] + target.beta[i, j] * sojourn, 0.0
    for k in range(len(target.shape)):
        if k != j and eta[i, k] > -math.inf:
            total = np.logaddexp(total, eta[i, k] + target.beta[i, k] * sojourn - chosen)
    return -total


@compiled
def _propose(
    target: Target,
    before: int,
    state: Ints,
    duration: Floats,
    span: float,
    last: bool,
    peak: float,
    rng: np.random.Generator,
) -> bool:
    """Draw feasible states, and Gamma sojourns of shape at most `peak`, scaled to fill `span`."""
    for k in range(len(state)):
        probability = target.proposal[int(last and k == len(state) - 1), before]
        left, before = rng.random(), 0
        while left >= probability[before]:
            left -= probability[before]
            before += 1
            if before == len(probability):
                return False
        shape = min(target.shape[before], peak)
        state[k] = before
        duration[k] = rng.standard_gamma(shape) * target.shape[before] / target.rate[before] / shape
        if duration[k] <= 0:
            return False
    scale = span / duration.sum()
    for k in range(len(state)):
        duration[k] *= scale
    return True


@compiled
def _log_proposal(
    target: Target, before: int, state: Ints, duration: Floats, last: bool, peak: float
) -> float:
    """Up to the span, Gamma(A) / (sum r s)^A * prod (r s)^a / (s Gamma(a)), with A = sum a."""
    total, shapes, scaled = 0.0, 0.0, 0.0
    for k in range(len(state)):
        i = state[k]
        shape = min(target.shape[i], peak)
        x = duration[k] * shape * target.rate[i] / target.shape[i]
        probability = target.proposal[int(last and k == len(state) - 1), before, i]
        total += (
            math.log(probability) + shape * math.log(x) - math.log(duration[k]) - math.lgamma(shape)
        )
        shapes, scaled, before = shapes + shape, scaled + x, i
    return total + math.lgamma(shapes) - shapes * math.log(scaled)
