"""The filter for Markov models, which needs no mesh, and all that is read from it.

A `Timeline` cuts episodes into steps once. `MarkovFilter` runs the passes of `markov_recursion`
through them for the likelihood and its gradient, the filter, the smoother, risk and paths.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import AT_RANDOM, Records
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.exact import markov_recursion as recursion
from hasmm_ppl.exact.markov_recursion import LONGEST_STEP, Expected, Rates, Steps
from hasmm_ppl.exact.resolution import MAX_CELLS, ROUNDING
from hasmm_ppl.exact.tables import Emissions
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.effects import CONSTANT, ODDS
from hasmm_ppl.model.parameters import (
    ChainParameters,
    add_chain_gradient,
    add_silence_gradient,
    chain_at,
    silence_rates,
)
from hasmm_ppl.seams import Family
from hasmm_ppl.stays import Gamma, Weibull

EXPONENTIAL_AT_SHAPE_ONE = (Gamma, Weibull)
_EVENTS_A_CELL = 4.0  # More than `check_lengths` admits. Only an optimiser's wild step gets here.
_ROOM_FOR_OUTLIERS = 100


def is_markov(model: HASMM) -> bool:
    """Whether no hazard, transition probability or emission depends on the age of a sojourn."""
    p = model.parameters
    exponential = all(
        law.instant or CONSTANT in exits or (law in EXPONENTIAL_AT_SHAPE_ONE and shape == 1)
        for law, exits, shape in zip(model.law_types, model.exits, p.shape, strict=True)
    )
    return (
        exponential
        and all(len(set(beta[row])) < 2 for beta, row in zip(p.beta, model.allowed, strict=True))
        and all(has_depth_zero(block) for blocks in model.blocks for block in blocks)
    )


def most_cells(model: HASMM) -> int:
    """The limit on an episode's length outside a fit, in time scales.

    A new patient's outlying covariate can make a clock far faster than any in training. Without a
    mesh that costs only time.
    """
    return MAX_CELLS * (_ROOM_FOR_OUTLIERS if model.terms and is_markov(model) else 1)


def remains_markov(model: HASMM, fixed: Iterable[str] | Constraints) -> bool:
    """Whether the model is Markov for all values of the parameters that are not `fixed`."""
    if not is_markov(model):
        return False
    is_fixed = Constraints.of(model, fixed).held
    has_choice = (model.exits == ODDS) & (model.allowed.sum(axis=1, keepdims=True) > 1)
    has_shape = model.timed & ~model.has_hazards
    return bool(is_fixed["shape"][has_shape].all() and is_fixed["beta"][has_choice].all())


def has_depth_zero(block: Family) -> bool:
    """Whether a row's density is the same whenever the sojourn began, under any parameters."""
    if block.across_stays or type(block).depth is Family.depth:
        return True
    return type(block) is GaussianProcess and not block.correlation.has_length_scale


class _Graph(NamedTuple):
    """The A transitions of the chain on the timed states. Its last state is having ended."""

    timed: Ints
    source: Ints
    target: Ints
    outcome: Ints
    """As in `Rates`."""
    move: Ints
    """(A,) each one's position in a flat (N, N) matrix."""
    same_source: Floats
    """(A, A)"""

    @classmethod
    def of(cls, model: HASMM) -> "_Graph":
        timed = np.flatnonzero(model.timed)
        # An absorbing state's one transition is to its own outcome.
        source, following = np.argwhere((model.allowed | np.diag(model.absorbing))[timed]).T.copy()
        ends = ~model.timed[following] | (following == timed[source])
        target = np.where(ends, len(timed), np.searchsorted(timed, following))
        move, together = timed[source] * model.n_states + following, source[:, None] == source
        return cls(timed, source, target, np.where(ends, following, -1), move, 1.0 * together)


class _Counts(NamedTuple):
    """Times in states, or transitions, that exact rows show. They need no filter."""

    episode: Ints
    place: tuple[Ints, Ints]
    """The period, and the state or the transition."""
    amount: Floats


class Timeline(NamedTuple):
    """Records cut into steps. It does not depend on the parameters."""

    records: Records
    steps: Steps
    row_step: Ints
    """(M,) the step that ends at each row."""
    first: Ints
    terms: Floats
    """As `Records.periods` gives them."""
    group: Ints
    """That of each period."""
    graph: _Graph
    emissions: Emissions
    seen: tuple[_Counts, _Counts] | None

    @classmethod
    def of(cls, model: HASMM, records: Records) -> "Timeline":
        """Steps end at the rows, where measuring stops, and at both ends of an ending's interval.

        One more, of no length, takes the ending itself.
        """
        records.refuse_exact("a pass over whole episodes")
        entered, graph = records.outcome - model.n_states, _Graph.of(model)
        records = records._replace(outcome=np.where(entered < 0, records.outcome, CENSORED))
        (first, _, terms), count = records.periods(), records.n_episodes
        until = np.minimum(records.observed_until, records.end_time) * model.informative
        after, every = records.interval_start(), np.arange(count)
        row_episode = np.repeat(every, np.diff(records.offsets))
        watching, within = (until > 0) & (until < records.end_time), np.isfinite(after)
        episode = np.concatenate([row_episode, every[watching], every[within], every, every])
        end = np.concatenate(
            [records.times, until[watching], after[within], *[records.end_time] * 2]
        )
        order = np.lexsort((end, episode))
        episode, end = episode[order], end[order]
        offsets = np.searchsorted(episode, np.arange(count + 1))
        gap = np.diff(end, prepend=0.0)
        gap[offsets[:-1]] = end[offsets[:-1]]
        period = episode
        if model.varies:  # Complex numbers sort by episode, then by time.
            period = episode + np.searchsorted(row_episode + 1j * records.times, episode + 1j * end)
        exposure = gap * (end > after[episode])
        exposure[offsets[1:] - 1] = ~within
        watched, outcome = gap * (end <= until[episode]), records.outcome[episode]
        steps = Steps(offsets, period, end, gap, watched, outcome, exposure)
        row_step, group = (
            np.argsort(order)[: len(row_episode)],
            records.group.repeat(np.diff(first)),
        )
        emissions, seen = Emissions(model, model.parameters, records), None
        if records.exact.any():
            row, state = (
                np.searchsorted(row_step, range(len(gap))),
                records.permitted.argmax(axis=1),
            )
            held, cut = np.append(records.exact, False)[row], np.flatnonzero(entered >= 0)
            last, where = records.offsets[cut + 1] - 1, graph.timed.searchsorted(state[row[held]])
            move = graph.move.searchsorted(state[last] * model.n_states + entered[cut])
            seen = (
                _Counts(episode[held], (period[held], where), gap[held]),
                _Counts(cut, (period[row_step[last]], move), np.ones(len(cut))),
            )
            gap[held] = 0.0
        return cls(records, steps, row_step, first, terms, group, graph, emissions, seen)


def until_last_row(records: Records) -> Records:
    """Censored records, cut at the last row of each episode."""
    last = np.append(0.0, records.times)[records.offsets[1:]] * (np.diff(records.offsets) > 0)
    return records._replace(end_time=last, ended_after=last)


class MarkovFilter:
    """The forward pass through some episodes under `p`, with a `power` on the emission density.

    Attributes
    ----------
    values : numpy.ndarray
        (E,) log-likelihoods from time 0; -inf where an episode is impossible.
    """

    def __init__(
        self,
        model: HASMM,
        p: Parameters,
        timeline: Timeline,
        power: float = 1.0,
        most: int = MAX_CELLS,
    ):
        self.model, self.p, self.timeline, records = model, p, timeline, timeline.records
        self._timed = timed = timeline.graph.timed
        chain, self._laws = (
            chain_at(p, timeline.terms, model.exits, timeline.group),
            model.laws(p),
        )
        self.rates, least_silence = self._rates(chain)
        self._series = recursion.new_series(self.rates)
        self.steps, last_piece, too_long = shortened(timeline.steps, self.rates, most)
        self._row_step, self._last_step = last_piece[timeline.row_step], self.steps.offsets[1:] - 1

        self._order, self._emissions = recursion.longest_first(self.steps), timeline.emissions.at(p)
        self._depth = np.zeros((model.n_states, len(records.times)), np.int64)
        evidence = self._emissions.evidence(self._depth)
        self._power, self._table = power, evidence.table[:, :, 0].T
        self._weights = np.zeros((len(self.steps.gap), len(timed) + 1))
        for k, i in enumerate(timed.tolist()):
            self._weights[:, k][self._row_step] = (
                power * self._table[:, i] + evidence.log_factor[:, i]
            )
        self._weights[self._last_step[records.outcome != CENSORED], :-1] = -np.inf
        with np.errstate(divide="ignore"):
            initial = records.initial(chain.initial[timeline.first[:-1]])
            self._start = np.log(_padded(initial[:, timed]))
        watched = np.add.reduceat(timeline.steps.watched, timeline.steps.offsets[:-1])
        self.values = np.where(too_long, -np.inf, -least_silence * watched)
        if timeline.seen:
            (held, where, time), (cut, move, _) = timeline.seen
            np.subtract.at(self.values, held, time * self.rates.leaving[where])
            self.values[cut] += xlogy(1, self.rates.transition[move])
        recursion.forward(*self._arguments(), self._order, self.values)

    @classmethod
    def of(cls, model: HASMM, records: Records, power: float = 1.0) -> "MarkovFilter":
        """The pass under the model's parameters."""
        return cls(model, model.parameters, Timeline.of(model, records), power, most_cells(model))

    def filtered(self) -> Floats:
        """(M, N) state probabilities at each row, given the data so far. NaN if impossible."""
        probability = self._by_state(softmax(self._weights[self._row_step]))
        return np.where(probability.any(axis=1, keepdims=True), probability, np.nan)

    def smoothed(self) -> Floats:
        """(M, N) the same given all of the episode."""
        probability = self._by_state(
            self._expected(np.ones(len(self.values))).state[self._row_step]
        )
        return np.where(probability.any(axis=1, keepdims=True), probability, np.nan)

    def risk_within(self, horizon: float) -> Floats:
        """(M,) equation (37), with the covariates fixed at their values after each row."""
        from scipy.linalg import expm

        rates, n, model = self.rates, len(self._timed), self.model
        distinct, which = np.unique(
            np.hstack([rates.transition, rates.leaving])[self._after_rows()],
            axis=0,
            return_inverse=True,
        )
        counted = np.isin(rates.outcome, (-1, model.states.index(model.adverse)))
        transitions, leaving = distinct[:, : -n - 1], distinct[:, -n - 1 :]
        generator = -leaving[:, None] * np.eye(n + 1)
        generator[:, rates.source[counted], rates.target[counted]] = transitions[:, counted]
        sides = np.stack([generator[:, :n, n], np.ones((len(distinct), n))], axis=-1)
        risk, time_left = np.moveaxis(np.linalg.solve(-generator[:, :n, :n], sides), -1, 0)
        # By Markov's inequality, an episode outlasts this with a probability below e^-40.
        if (soon := horizon < 40 * math.e * time_left.max(axis=1)).any():
            risk[soon] = expm(generator[soon] * horizon)[:, :n, n]
        return (self.filtered()[:, self._timed] * risk[which.ravel()]).sum(axis=1)

    def with_errors(self, rows: Floats) -> Floats:
        """Append to each row its error or, if the row is NaN, its episode's log-likelihood."""
        value = np.repeat(self.values, np.diff(self.timeline.records.offsets))
        return np.column_stack([rows, np.where(np.isnan(rows).any(axis=1), value, ROUNDING)])

    def gradient(self, weights: Floats) -> Parameters:
        """The gradient of the finite `values`, weighted. It is 0 in the shapes and in beta."""
        if not weights.any():
            return self.p.zeros()
        expected = self._expected(weights)
        totals = expected.time, expected.transitions
        for (episode, index, amount), into in zip(self.timeline.seen or (), totals, strict=False):
            np.add.at(into, index, amount * (weights * np.isfinite(self.values))[episode])
        return self._pull_back(expected)

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Exact posterior paths: their offsets, and rows (state, start, duration), the last first.

        An impossible episode has placeholders.
        """
        records, n, possible = self.timeline.records, len(self._timed), np.isfinite(self.values)
        noise = rng.gumbel(size=(len(possible), draws, n + 1))
        state = (self._weights[self._last_step, None] + noise).argmax(axis=2) * possible[:, None]
        transitions = recursion.draw_entries(
            *self._arguments(), np.flatnonzero(possible), state, rng
        )
        starts = np.column_stack([np.arange(state.size), state.ravel(), np.zeros(state.size)])
        entries = np.vstack([transitions.reshape(-1, 3), starts])
        path, entered, start = entries[np.argsort(entries[:, 0], kind="stable")].T
        path, ended = path.astype(np.int64), entered == n
        latest = np.diff(path, prepend=-1) > 0
        end = np.where(latest, records.end_time[path // draws], np.roll(start, 1))
        outcome = records.outcome[path // draws]
        entered = np.where(ended, outcome, np.append(self._timed, 0)[entered.astype(np.int64)])
        duration = np.where(ended, 0.0, np.maximum(end - start, np.finfo(float).tiny))
        kept = ~(ended & self.model.timed[outcome])
        offsets = np.searchsorted(path[kept], np.arange(state.size + 1))
        return offsets, np.column_stack([entered, start, duration])[kept]

    def _pull_back(self, expected: Expected) -> Parameters:
        model, p, timeline, n = self.model, self.p, self.timeline, self.model.n_states
        graph, gradient, periods = timeline.graph, p.zeros(), len(self.rates.transition)
        by = ChainParameters(*(np.zeros((periods, *[n] * k)) for k in (1, 1, 2)))
        by.initial[timeline.first[:-1, None], graph.timed] = expected.start[:, :-1]
        by.initial[timeline.first[:-1][timeline.records.start_state != AT_RANDOM]] = 0.0
        left = expected.transitions @ graph.same_source
        by.log_stretch[:, graph.timed] = (expected.time * self.rates.leaving)[:, :-1]
        by.log_stretch[:, graph.timed[graph.source]] -= left
        by.eta.reshape(periods, n * n)[:, graph.move] = (
            expected.transitions - left * self._probability
        )
        add_chain_gradient(p, timeline.terms, model.exits, by, gradient, timeline.group)
        for i, derivative in enumerate(np.ones(periods) @ by.log_stretch):
            slopes = self._laws[i].stretch_slopes()
            for parameter, stretch in zip(model.law_types[i].parameters, slopes, strict=False):
                gradient[parameter.name][i] = derivative / stretch if stretch else 0.0
        if model.informative:
            add_silence_gradient(p, -self._by_state(expected.watched), gradient)
        by_row = np.zeros(self._depth.shape)
        by_row[graph.timed] = expected.state.take(self._row_step, axis=0).T[:-1]
        self._emissions.pull_back(self._depth, self._power * by_row[..., None], by_row.T, gradient)
        return gradient

    def _rates(self, chain: ChainParameters) -> tuple[Rates, float]:
        """The rates, and the least rate of measurement, which is shared and so left out."""
        timed, source, target, outcome, move, same_source = self.timeline.graph
        # With the periods last, since NumPy is slow along a short axis.
        logit = chain.eta.reshape(len(chain.eta), self.model.n_states**2).T[move]
        top = np.maximum.reduceat(logit, np.searchsorted(source, range(len(timed))))
        odds = np.exp(logit - top[source])
        self._probability = (odds / (same_source @ odds)).T
        leaving = np.exp(-chain.log_stretch[:, timed]) / [self._laws[i].mean() for i in timed]
        transition = np.ascontiguousarray(leaving[:, source] * self._probability)
        silence = silence_rates(self.p)[timed] if self.model.informative else np.zeros(len(timed))
        excess = _padded(silence - silence.min())
        return Rates(source, target, outcome, transition, _padded(leaving), excess), silence.min()

    def _after_rows(self) -> Ints:
        """(M,) the period that begins at each row, or goes on through it."""
        if self.model.varies:
            return np.delete(np.arange(len(self.rates.transition)), self.timeline.first[:-1])
        return self.steps.period[self._row_step]

    def _nothing_expected(self) -> Expected:
        shapes = (
            self._weights,
            self._start,
            self.rates.transition,
            self.rates.leaving,
            self.rates.silence,
        )
        return Expected(*(np.zeros(each.shape) for each in shapes))

    def _expected(self, weights: Floats) -> Expected:
        into = self._nothing_expected()
        episodes = self._order[(np.isfinite(self.values) & (weights != 0))[self._order]]
        last = self._last_step[episodes]
        into.state[last] = np.exp(self._weights[last]) * weights[episodes, None]
        recursion.reverse(*self._arguments(), episodes, into)
        return into

    def _arguments(self) -> tuple[Rates, Steps, recursion.Series, Floats, Floats]:
        return self.rates, self.steps, self._series, self._start, self._weights

    def _by_state(self, values: Floats) -> Floats:
        """From the chain's states to the model's, along the last axis."""
        whole = np.zeros((*values.shape[:-1], self.model.n_states))
        whole[..., self._timed] = values[..., :-1]
        return whole


def _padded(values: Floats) -> Floats:
    """With a 0 for the state of having ended."""
    whole = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    whole[..., :-1] = values
    return whole


def shortened(steps: Steps, rates: Rates, most: int = MAX_CELLS) -> tuple[Steps, Ints, Bools]:
    """Long steps cut into equal pieces; each one's last piece; the episodes that need too many."""
    events = np.ascontiguousarray(rates.leaving.T).max(axis=0)[steps.period] * steps.gap
    events += rates.silence.max() * steps.watched
    too_long = ~(np.add.reduceat(events, steps.offsets[:-1]) <= _EVENTS_A_CELL * most)
    if (events < LONGEST_STEP).all():
        return steps, np.arange(len(events)), too_long
    hopeless = np.repeat(too_long, np.diff(steps.offsets))
    count = 1 + (np.where(hopeless, 0, events) // LONGEST_STEP).astype(np.int64)
    stop, step = np.cumsum(count), np.repeat(np.arange(len(count)), count)
    gap, watched, exposure = (
        (length * ~hopeless / count)[step] for length in (steps.gap, steps.watched, steps.exposure)
    )
    end = steps.end[step] - gap * (stop[step] - 1 - np.arange(len(step)))
    offsets = np.append(0, stop)[steps.offsets]
    pieces = Steps(offsets, steps.period[step], end, gap, watched, steps.outcome[step], exposure)
    return pieces, stop - 1, too_long


class MarkovRisk(MarkovFilter):
    """Risk within the model's horizon, with its gradient, which is 0 in the shapes and in beta.

    A row's risk is the likelihood of one more episode, which starts from the filter there and ends
    adversely within the horizon. So the passes that serve the likelihood serve the risk too.
    """

    def __init__(self, model: HASMM, records: Records):
        unended = until_last_row(records._replace(outcome=np.full_like(records.outcome, CENSORED)))
        super().__init__(model, model.parameters, Timeline.of(model, unended), model.emission_power)
        rows, adverse = len(records.times), model.states.index(model.adverse)
        gap, outcome = np.full(rows, model.horizon, float), np.full(rows, adverse)
        ahead = recursion.Steps(
            np.arange(rows + 1), self._after_rows(), gap, gap, 0 * gap, outcome, gap
        )
        ahead, self._ends, too_long = shortened(ahead, self.rates)
        with np.errstate(invalid="ignore"):  # An impossible episode has no filter.
            self._filtered = log_softmax(self._weights[self._row_step], axis=1)
        self._reached = np.zeros((len(ahead.gap), self._filtered.shape[1]))
        self._reached[self._ends, :-1] = -np.inf
        self._ahead = self.rates, ahead, self._series, self._filtered, self._reached
        log_risk = np.where(too_long, np.nan, 0.0)
        self._ahead_order = recursion.longest_first(ahead)
        recursion.forward(*self._ahead, self._ahead_order, log_risk)
        self.risk = np.exp(log_risk)

    def pull_back(self, by_risk: Floats) -> tuple[Parameters, float]:
        """The gradient of the (M,) risks, so weighted: in the parameters, and in the power."""
        into, by_log_risk = self._nothing_expected(), by_risk * self.risk
        ahead = into._replace(
            state=np.zeros(self._reached.shape), start=np.zeros(self._filtered.shape)
        )
        ahead.state[self._ends, -1] = by_log_risk
        recursion.reverse(
            *self._ahead, self._ahead_order[by_log_risk[self._ahead_order] != 0], ahead
        )
        into.state[self._row_step] = ahead.start - by_log_risk[:, None] * np.exp(self._filtered)
        recursion.reverse(*self._arguments(), self._order, into)
        by_row = self._by_state(into.state[self._row_step])
        return self._pull_back(into), float(by_row[by_row != 0] @ self._table[by_row != 0])
