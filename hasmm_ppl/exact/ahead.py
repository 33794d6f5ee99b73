"""The hidden process run ahead without data, with its terms following the model's schedule.

Every exact summary, and risk under a schedule, is read from a *course*. That holds the five
quantities below, for each state and each time ahead. A Markov chain is solved by uniformisation.
Any other process runs through the forward pass, whose masses are the entries into each state. Once
the terms stop changing, the rest of time is a linear system in the jump probabilities.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import pdtrc

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine, EpisodeRunner, ForwardPass, each_episode
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    OBSERVATIONS,
    UNFINISHED,
    Chain,
    Ending,
    Evidence,
    new_chain,
)
from hasmm_ppl.exact.forward.dynamics import STENCIL, RiskTable
from hasmm_ppl.exact.markov import MarkovFilter, is_markov, until_last_row
from hasmm_ppl.exact.mesh import NODES, WEIGHTS, Resolution, cut
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import FINEST_LEVEL, FIRST_CHECKED_LEVEL, check_accuracy, finished
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import chain_at
from hasmm_ppl.model.summaries import exit_probabilities, mean_stays
from hasmm_ppl.model.validity import reachable

STAYING, ENDED, ENTRIES, ENTRY_TIMES, TIME_IN = QUANTITIES = range(5)
"""The probabilities of being in the state and of having ended in it; the expected number of
entries so far, the expected sum of their times ahead, and the expected time in the state."""
TOL = 1e-6
"""This is tight because intervals take finite differences of the answers."""
_NOBODY = 1e-12
# Doubling a step magnifies its rounding, here by at most 2^24.
_EVENTS_A_STEP, _TERMS, _MOST_STEPS = 2.0**24, 20, 20_000
_SCALES_A_STRETCH, _MOST_STRETCHES, _MOST_UNDER_A_SCHEDULE = 16.0, 6000, 400
# Remaining lengths of a sojourn, in time scales, for the trapezoid rule in their logarithm.
_LEFT = np.exp(np.arange(-36, 60, 1 / 64))


def from_states(
    model: HASMM, start: Floats, terms: Floats, now: float, age: float, ahead: Floats, timing: bool
) -> Floats:
    """(R, K, 5, N) the courses from sojourns of this `age`, with (R, N) state probabilities.

    The (C,) terms are those in force at the time `now`. The K times `ahead` are increasing, and
    count from then. Unless `timing` is set, TIME_IN may be left at 0.
    """
    if is_markov(model):
        each = np.tile(terms, (len(start), 1)), np.full(len(start), now)
        return markov_course(model, start, *each, np.tile(ahead, (len(start), 1)))
    closed = ahead[-1] == math.inf and not model.schedule
    courses = np.empty((len(start), len(ahead), len(QUANTITIES), model.n_states))
    if closed:
        courses[:, -1] = _without_changes(model.at(terms), start, age)
    if len(within := ahead[: len(ahead) - closed]):
        begins, past = periods_of_sojourn(model, terms, now, age)
        engine = Engine(model, TOL).at(begins - now, past)
        for course, probability in zip(courses, start, strict=True):
            begun = partial(_atom, engine, probability, age)
            course[: len(within)] = _refined(engine, begun, now, within, timing)
    return courses


def from_last_rows(model: HASMM, records: Records, ahead: Floats) -> Floats:
    """(E, K, 5, N) the courses at (E, K) times after each episode's last row, without TIME_IN.

    They are given the rows, and that the episode had not ended. An impossible episode gives NaN.
    """
    pieces = Pieces.of(records)
    latest = np.flatnonzero(np.diff(pieces.owner, append=records.n_episodes))
    records, origin = pieces.records.take(latest), pieces.origin[latest]
    if is_markov(model):
        last = records.offsets[1:] - 1
        start = MarkovFilter.of(model, until_last_row(records), model.emission_power).filtered()
        terms = records.row_terms[last] if model.varies else records.terms
        return markov_course(model, start[last], terms, origin + records.times[last], ahead)
    each = zip(each_episode(model, records, TOL), origin, ahead, strict=True)
    return np.array([_refined(r.engine, partial(_filtered, r), t, k, False) for r, t, k in each])


def periods_of_sojourn(
    model: HASMM, terms: Floats, now: float, age: float
) -> tuple[Floats, Floats]:
    """The times and the terms of the periods that a sojourn has passed through by `now`."""
    begins = np.append(now - age, model.schedule.changes(now - age, now))
    return begins, terms + (model.schedule.at(begins) - model.schedule.at(now))


def _endless(ahead: float, left: float) -> InputError:
    return InputError(
        f"{ahead:.3g} ahead, the episode is still going with probability {left:.2g}, and it cannot "
        "be followed further; give a shorter horizon"
    )


def _with_endings(model: HASMM, start: Floats, courses: Floats) -> Floats:
    """Fill in ENDED: the probability of having entered an absorbing state and then left it."""
    gone = start[..., None, :] + courses[..., ENTRIES, :] - courses[..., STAYING, :]
    courses[..., ENDED, :] = np.where(model.absorbing, np.maximum(gone, 0.0), 0.0)
    return courses


# A Markov chain.


def markov_course(model: HASMM, start: Floats, terms: Floats, now: Floats, ahead: Floats) -> Floats:
    """(R, K, 5, N) from (R, N) probabilities, (R, C) terms and (R,) times, for (R, K) ahead."""
    schedule, means = model.schedule, np.where(model.timed, mean_stays(model), math.inf)
    course, done = np.zeros((len(start), len(QUANTITIES), model.n_states)), np.zeros(len(start))
    course[:, STAYING], terms, courses = start, terms - schedule.at(now), []
    fastest = max((_EVENTS_A_STEP / c.step for c in model.covariates if c.step), default=math.inf)
    for stop in ahead.T:
        for _ in range(_MOST_STEPS):
            r = np.flatnonzero((done < stop) & (course[:, STAYING].sum(axis=1) > _NOBODY))
            if not len(r):
                break
            time = now[r] + done[r]
            chain = chain_at(model.parameters, terms[r] + schedule.at(time), model.exits)
            jumps = softmax(np.where(model.allowed, chain.eta, -np.inf))
            # A growing age can make one state's sojourns nearly instant, while others still last.
            leaving = np.exp(-np.maximum(chain.log_stretch, -500)) / means
            leaving = np.minimum(leaving, fastest)
            until = np.minimum(stop[r], schedule.next_change(time) - now[r])
            if (until == math.inf).all():
                later = _markov_for_good(model, course[r, STAYING], jumps, leaving)
            else:
                pace = np.maximum(leaving.max(axis=1), 1e-100)
                until = np.minimum(until, done[r] + 2 * _EVENTS_A_STEP / pace)
                later = _uniformised(model, course[r, STAYING], jumps, leaving, until - done[r])
            with np.errstate(invalid="ignore"):  # A state that recurs has infinite entries.
                later[:, ENTRY_TIMES] += done[r, None] * later[:, ENTRIES]
            course[r, STAYING], done[r] = 0.0, until
            course[r] += later
        else:
            raise _endless(done[r].min(), course[r, STAYING].sum(axis=1).max())
        courses.append(course.copy())
    return _with_endings(model, start, np.stack(courses, axis=1))


def _uniformised(
    model: HASMM, start: Floats, jumps: Floats, leaving: Floats, gap: Floats
) -> Floats:
    """(R, 5, N) over one gap: a Poisson sum over a fraction of it, followed by doubling."""
    pace, eye = np.maximum(leaving.max(axis=1, keepdims=True), 1e-100), np.eye(model.n_states)
    doublings = math.ceil(math.log2(max((pace[:, 0] * gap).max(), 1.0)))
    rates, part = leaving[..., None] * jumps, gap[:, None] / 2.0**doublings
    step = (eye * (1 - leaving / pace)[:, None] + rates / pace[..., None]) * model.timed
    powers, counts = [np.broadcast_to(eye, step.shape)], np.arange(_TERMS + 1)
    for _ in range(_TERMS - 1):
        powers.append(powers[-1] @ step)
    beyond = pdtrc(counts, pace * part)
    exactly = -np.diff(beyond, prepend=1.0)[:, :-1]
    weights = np.array([exactly, beyond[:, :-1] / pace, beyond[:, 1:] * counts[1:] / pace**2])
    matrices = np.einsum("qrk,krij->qrij", weights, powers)
    for k in range(doublings):
        later = matrices[0] @ matrices
        later[2] += part[..., None] * 2**k * later[1]
        later[1:] += matrices[1:]
        matrices = later
    staying, time_in, timed = (start[:, None] @ matrices)[:, :, 0]
    entries, entry_times = np.moveaxis(np.stack([time_in, timed], 1) @ rates, 1, 0)
    return np.stack([staying, 0 * staying, entries, entry_times, time_in], axis=1)


def _markov_for_good(model: HASMM, start: Floats, jumps: Floats, leaving: Floats) -> Floats:
    means = model.timed / np.maximum(leaving, 1e-100)
    sojourn = jumps, means[..., None] * jumps, means
    return _for_good(model, start, sojourn, sojourn)


# The rest of time.


def _for_good(
    model: HASMM, start: Floats, first: tuple[Floats, ...], later: tuple[Floats, ...]
) -> Floats:
    """(R, 5, N) over infinite time, if the terms never change. ENDED is left at 0.

    The `first` sojourn and `later` ones are each described by the (..., N, N) probabilities of the
    transitions, the same weighted by the time until then, and the (..., N) mean time until then.
    """
    follows, (jumps, timed, means) = reachable(model.allowed), later
    recurs = np.asarray((follows <= follows.T).all(axis=1))
    visits = np.linalg.inv(np.eye(model.n_states) - jumps * ~recurs[:, None])
    entries = start[:, None] @ first[0] @ visits
    entry_times = (start[:, None] @ first[1] + entries @ timed) @ visits
    time_in = start * first[2] + entries[:, 0] * means
    course = np.stack([0 * start, 0 * start, entries[:, 0], entry_times[:, 0], time_in], axis=1)
    endless = ((start > 0) @ follows & recurs & ~model.absorbing)[:, None]
    return np.where(endless & (np.array(QUANTITIES) > ENDED)[:, None], math.inf, course.clip(0))


def _without_changes(model: HASMM, start: Floats, age: float) -> Floats:
    """`_for_good` from sojourns of this age, under a model without covariates."""
    later = _rest_of_sojourn(model, 0.0)
    course = _for_good(model, start, _rest_of_sojourn(model, age) if age else later, later)
    return _with_endings(model, start, course[:, None])[:, 0]


def _rest_of_sojourn(model: HASMM, age: float) -> tuple[Floats, ...]:
    (jumps, timed), means = np.zeros((2, *model.allowed.shape)), mean_stays(model)
    for i, law in enumerate(model.laws()):
        if law.instant:
            continue
        if age:
            left = law.time_scale() * _LEFT
            with np.errstate(all="ignore"):
                weight = softmax(np.fmax(law.log_density(age + left) + np.log(left), -np.inf))
            left, weight = left[weight > 0], weight[weight > 0]
            means[i] = weight @ left
        else:
            left, weight = law.quadrature()
        probability = exit_probabilities(model, model.parameters, i, age + left)
        jumps[i], timed[i] = weight @ probability, (weight * left) @ probability
    return jumps, timed, means


# On the mesh.


def _atom(engine: Engine, start: Floats, age: float, level: int) -> Chain:
    """A chain that starts in sojourns of this age. A second, empty atom marks the present."""
    mass = np.array([start, 0 * start])
    chain = new_chain(np.array([age, 0.0]), mass, 0 * mass, 0, engine.resolution(level).order)
    chain.counts[OBSERVATIONS] = chain.seen[1] = len(engine.begins) - 1
    return chain


def _filtered(runner: EpisodeRunner, level: int) -> Chain:
    return runner.filter(level, runner.engine.no_risk).chain


def _refined(
    engine: Engine, begun: Callable[[int], Chain], origin: float, ahead: Floats, timing: bool
) -> Floats:
    """`mesh_course` to within `TOL`. That is relative for large counts and times."""
    course = error = np.array(np.nan)
    for level in range(FIRST_CHECKED_LEVEL - 1, FINEST_LEVEL + 1):
        mesh, coarse = engine.resolution(level), course
        course = mesh_course(engine, mesh, begun(level), origin, ahead, timing)
        if level >= FIRST_CHECKED_LEVEL and np.isnan(course).all():
            return course
        least = np.where(np.array(QUANTITIES) < ENTRY_TIMES, 1.0, engine.scale)[:, None]
        error = (np.abs(course - coarse) / np.maximum(course.sum(-1, keepdims=True), least)).max()
        if finished(error, TOL):
            break
    check_accuracy(error[None], TOL, ["being predicted"])
    return course


def mesh_course(
    engine: Engine, mesh: Resolution, chain: Chain, origin: float, ahead: Floats, timing: bool
) -> Floats:
    """(K, 5, N) on one mesh, from the present of a chain whose time 0 is the episode's `origin`."""
    model, schedule, mesh = engine.model, engine.model.schedule, mesh._replace(coarsening=False)
    chain, order = Chain._make(map(np.copy, chain)), mesh.order
    now = float(chain.end[chain.counts[CELLS] - 1])
    begins, terms = (x[: chain.counts[OBSERVATIONS] + 1] for x in (engine.begins, engine.terms))
    unscheduled = terms[-1] - schedule.at(origin + begins[-1])
    courses = np.zeros((len(ahead), len(QUANTITIES), model.n_states))
    done, log_scale, start, latest = 0.0, math.nan, np.empty(0), courses[0].copy()
    for _ in range(_MOST_UNDER_A_SCHEDULE if schedule else _MOST_STRETCHES):
        current = unscheduled + schedule.at(origin + now + done)
        if model.varies and not (done and np.array_equal(current, terms[-1])):
            begins = np.append(begins, now + done)
            terms = np.vstack([terms, current])
            with np.errstate(over="ignore", divide="ignore"):  # Hazards may have faded away.
                engine = engine.at(begins, terms)
            chain.counts[OBSERVATIONS] = len(begins) - 1
        stop = min(
            done + _SCALES_A_STRETCH * engine.scale * engine.narrowing[-1],
            float(schedule.next_change(origin + now + done)) - origin - now,
            float(ahead[-1]),
        )
        wanted = (done <= ahead) & (ahead <= stop)
        edges = cut(done, np.empty(0), stop, (0.0, 0.0), False, mesh, engine.narrowing[-1:])
        edges = np.union1d(edges, ahead[wanted])
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES[order, : order * timing]
        rows = np.unique(now + np.concatenate([[done, stop], ahead[wanted], nodes.ravel()]))
        chain, cells, staying, mass, log_scale = _stretch(
            engine, mesh, chain, np.union1d(now + edges, rows), rows, log_scale
        )
        start = start if start.size else staying[0]
        if not start.sum() > 0:
            return courses + np.nan

        times = cells[:-1, None] + np.diff(cells)[:, None] * NODES[order, :order] - now
        weights = np.diff(edges)[:, None] * WEIGHTS[order, : order * timing]
        time_in = np.einsum("cp,cpn->cn", weights, staying[rows.searchsorted(now + nodes)])
        read = np.append(ahead[wanted], stop)
        so_far = np.tile(latest, (len(read), 1, 1))
        so_far[:, STAYING] = staying[rows.searchsorted(now + read)]
        so_far[:, ENTRIES] += _running(mass.sum(axis=2))[cells.searchsorted(now + read)]
        by_cell = np.einsum("cnp,cp->cn", mass, times)
        so_far[:, ENTRY_TIMES] += _running(by_cell)[cells.searchsorted(now + read)]
        so_far[:, TIME_IN] += _running(time_in)[edges.searchsorted(read)]
        courses[wanted], courses[ahead > stop], latest, done = so_far[:-1], *so_far[[-1, -1]], stop
        if stop == ahead[-1] or latest[STAYING].sum() < max(mesh.negligible, _NOBODY):
            return _with_endings(model, start, courses.clip(0))
    raise _endless(done, latest[STAYING].sum())


def _running(values: Floats) -> Floats:
    return np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])


def _stretch(
    engine: Engine, mesh: Resolution, chain: Chain, edges: Floats, rows: Floats, log_scale: float
) -> tuple[Chain, Floats, Floats, Floats, float]:
    """One pass within one period, which reads the filter at empty rows and then discards them.

    Returns the chain, its new edges, the (rows, N) probabilities of being in each state, the
    (cells, N, order) masses that entered, and the new `log_scale`. The chain's weights are
    probabilities times exp(-`log_scale`). If that is NaN, it is set so the first row sums to 1.
    """
    n, period, m = engine.model.n_states, int(chain.counts[OBSERVATIONS]), len(rows)
    living = np.tile(np.where(engine.model.timed, 0.0, -np.inf), (m, 1))
    empty = Evidence(rows, np.zeros((n, m, 1)), np.zeros((n, m), np.int64), 1.0, living)
    no_risk, ending = RiskTable(1.0, 1.0, np.zeros((n, STENCIL))), Ending(UNFINISHED, math.inf, 0.0)
    run = ForwardPass.run(chain, engine.dynamics(mesh.order), mesh, edges, empty, no_risk, ending)
    chain, cells = run.chain, slice(run.first_cell, run.chain.counts[CELLS])
    shifted = np.append(0.0, run.shifts.cumsum())
    with np.errstate(invalid="ignore"):
        shifted += -shifted[1] - run.readouts[0, -1] if math.isnan(log_scale) else log_scale
        # Quadrature can put a vanishing probability just below 0, where it has no logarithm.
        alive = np.exp(shifted[1:] + run.readouts[:m, -1])
        staying = np.nan_to_num(run.readouts[:m, :n] * alive[:, None])
        # An entry that was dropped has missed the later shifts.
        steps = run.first_cell + edges.searchsorted(rows) + period + np.arange(m)
        weight = np.exp(chain.log_weight[cells] + shifted[steps.searchsorted(chain.dropped[cells])])
    chain.seen[cells], chain.counts[OBSERVATIONS] = period, period
    return chain, edges, staying, chain.mass[cells] * np.nan_to_num(weight)[..., None], shifted[-1]
