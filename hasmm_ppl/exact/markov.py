"""The filter for Markov models, which needs no mesh, and the quantities that follow from it.

A `Timeline` cuts episodes into steps once. `MarkovFilter` runs the passes of `markov_recursion`
over those steps to give the likelihood and its gradient, the filter, the smoother, risk and paths.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.exact import markov_rates
from hasmm_ppl.exact import markov_recursion as recursion
from hasmm_ppl.exact.markov_rates import Graph, Layout
from hasmm_ppl.exact.markov_recursion import Expected, Rates, Steps
from hasmm_ppl.exact.resolution import MAX_CELLS, ROUNDING
from hasmm_ppl.exact.tables import Emissions
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.effects import CONSTANT, ODDS
from hasmm_ppl.model.parameters import Chain, add_silence_gradient, silence_rates
from hasmm_ppl.seams import Family
from hasmm_ppl.stays import Gamma, Weibull

EXPONENTIAL_AT_SHAPE_ONE = (Gamma, Weibull)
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

    An outlying covariate can make a new patient's sojourns far shorter than any in training. A
    Markov model has no mesh, so this costs time but no memory, and its limit is higher.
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


def _transitions(model: HASMM) -> tuple[Graph, tuple[Ints, Ints, Ints]]:
    """The chain on the timed states, and the first three fields of its `Rates`."""
    timed = np.flatnonzero(model.timed)
    # An absorbing state's one transition is to its own outcome.
    source, following = np.argwhere((model.allowed | np.diag(model.absorbing))[timed]).T.copy()
    ends = ~model.timed[following] | (following == timed[source])
    target = np.where(ends, len(timed), np.searchsorted(timed, following))
    graph = Graph(timed, np.searchsorted(source, range(len(timed) + 1)), following)
    return graph, (source, target, np.where(ends, following, -1))


class _Counts(NamedTuple):
    """Times in states, or transitions, that are observed exactly and so need no filter."""

    episode: Ints
    place: tuple[Ints, Ints]
    """The index of each count: its period, and its state or transition."""
    amount: Floats


class Timeline:
    """Records cut into steps, with all else that does not depend on the parameters.

    Steps end at the rows, where measuring stops, and at both ends of the interval in which an
    episode ended. One more step, of no length, takes the ending itself.
    """

    def __init__(self, model: HASMM, records: Records):
        records.refuse_exact("a pass over whole episodes")
        entered = records.outcome - model.n_states
        records = records._replace(outcome=np.where(entered < 0, records.outcome, CENSORED))
        self.model, self.records = model, records
        self.emissions = Emissions(model, model.parameters, records)
        self.graph, self.arrows = _transitions(model)
        first, _, self.terms = records.periods()
        self.group = records.group.repeat(np.diff(first))

        until = np.minimum(records.observed_until, records.end_time) * model.informative
        after, every = records.interval_start(), np.arange(records.n_episodes)
        row_episode = records.episode_of_row
        watching, within = (until > 0) & (until < records.end_time), np.isfinite(after)
        episode = np.concatenate([row_episode, every[watching], every[within], every, every])
        end = np.concatenate(
            [records.times, until[watching], after[within], *[records.end_time] * 2]
        )
        order = np.lexsort((end, episode))
        episode, end = episode[order], end[order]
        offsets = np.searchsorted(episode, np.arange(len(every) + 1))
        gap = np.diff(end, prepend=0.0)
        gap[offsets[:-1]] = end[offsets[:-1]]
        period = episode
        if model.varies:  # Complex numbers sort by episode, then by time.
            period = episode + np.searchsorted(row_episode + 1j * records.times, episode + 1j * end)
        exposure = gap * (end > after[episode])
        exposure[offsets[1:] - 1] = ~within
        watched = gap * (end <= until[episode])
        self.steps = Steps(offsets, period, end, gap, watched, records.outcome[episode], exposure)
        self.watched = np.bincount(episode, watched, len(every))
        self.order, row_step = recursion.longest_first(self.steps), np.argsort(order)
        start_state = np.array(records.start_state, np.int64)
        self.layout = Layout(first[:-1].copy(), start_state, row_step[: len(row_episode)])

        self.observed: tuple[_Counts, ...] = ()
        if records.exact.any():
            timed, state = self.graph.timed, records.permitted.argmax(axis=1)
            row = np.searchsorted(self.layout.row_step, range(len(gap)))
            exact, cut = np.append(records.exact, False)[row], np.flatnonzero(entered >= 0)
            last, source = records.offsets[cut + 1] - 1, timed.searchsorted(state[row[exact]])
            codes = timed[self.arrows[0]] * model.n_states + self.graph.following
            transition = codes.searchsorted(state[last] * model.n_states + entered[cut])
            self.observed = (
                _Counts(episode[exact], (period[exact], source), gap[exact]),
                _Counts(cut, (period[row_step[last]], transition), np.ones(len(cut))),
            )
            gap[exact] = 0.0

    def evaluate(self, p: Parameters, weights: Floats) -> tuple[Floats, Parameters]:
        """The log-likelihoods from time 0, and the gradient of their weighted sum."""
        run = MarkovFilter(self, p, weights=weights)
        return run.values, run.gradient()


def until_last_row(records: Records) -> Records:
    """Censored records, cut at the last row of each episode."""
    last = np.append(0.0, records.times)[records.offsets[1:]] * (np.diff(records.offsets) > 0)
    return records._replace(end_time=last, ended_after=last)


class MarkovFilter:
    """The forward pass under `p`, with the emission density raised to a `power`.

    With (E,) `weights` the backward pass runs too, and `gradient` is available.

    Attributes
    ----------
    values : numpy.ndarray
        (E,) log-likelihoods from time 0; -inf where an episode is impossible.
    """

    def __init__(
        self,
        timeline: Timeline,
        p: Parameters,
        power: float = 1.0,
        most: int = MAX_CELLS,
        weights: Floats | None = None,
    ):
        model, graph = timeline.model, timeline.graph
        self.model, self.p, self.timeline = model, p, timeline
        self._timed, self._laws, self._power = graph.timed, model.laws(p), power
        self._effects = Chain(p, timeline.terms, model.exits, timeline.group)
        chain, n = self._effects.parameters(), len(graph.timed) + 1
        shape = len(timeline.terms), len(graph.following)
        arrays = np.empty(shape), np.empty(shape), np.zeros((shape[0], n)), np.zeros(n)
        self.rates, self.values = Rates(*timeline.arrows, *arrays), np.zeros(len(timeline.order))
        mean_sojourn = np.array([self._laws[i].mean() for i in graph.timed.tolist()])
        markov_rates.set_rates(graph, chain, mean_sojourn, self.rates)
        if model.informative:  # The least rate of measurement is shared, and is taken out.
            silence = silence_rates(p)[graph.timed]
            self.rates.silence[:-1] = silence - silence.min()
            self.values -= silence.min() * timeline.watched
        if timeline.observed:
            (staying, state, time), (leaving, transition, _) = timeline.observed
            np.subtract.at(self.values, staying, time * self.rates.leaving[state])
            self.values[leaving] += xlogy(1, self.rates.transition[transition])

        self.steps, self._layout, self._order = timeline.steps, timeline.layout, timeline.order
        count, all_whole = recursion.count_pieces(self.rates, self.steps, most)
        if not all_whole:
            self.steps, last_piece, too_long = _cut(self.steps, count)
            self._layout = self._layout._replace(row_step=last_piece[self._layout.row_step])
            self._order, self.values[too_long] = recursion.longest_first(self.steps), -np.inf
        self._row_step, self._emissions = self._layout.row_step, timeline.emissions.at(p)
        self._depth = np.zeros((model.n_states, len(self._row_step)), np.int64)
        evidence = self._emissions.evidence(self._depth)
        self._table = evidence.table[:, :, 0]
        log_density = np.add(power * self._table, evidence.log_factor.T, order="C")
        self._start, self._factors = markov_rates.log_weights(
            graph, self._layout, self.steps, chain.initial, log_density
        )
        self._weights, self._expected = np.empty(self._factors.shape), self._nothing_expected()
        self._multiplier = np.empty(0) if weights is None or not weights.any() else weights
        self._run(self.values, self._multiplier, self._expected)

    @classmethod
    def of(cls, model: HASMM, records: Records, power: float = 1.0) -> "MarkovFilter":
        """The pass under the model's parameters."""
        return cls(Timeline(model, records), model.parameters, power, most_cells(model))

    def filtered(self) -> Floats:
        """(M, N) state probabilities at each row, given the data so far. NaN if impossible."""
        return self._at_rows(softmax(self._weights[self._row_step]))

    def smoothed(self) -> Floats:
        """(M, N) state probabilities at each row, given the whole episode. NaN if impossible."""
        expected = self._nothing_expected()
        self._run(self.values.copy(), np.ones(len(self.values)), expected)
        return self._at_rows(expected.state[self._row_step])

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

    def gradient(self) -> Parameters:
        """The gradient of the weighted sum of the finite `values`; 0 in the shapes and in beta."""
        expected, weights = self._expected, self._multiplier
        if not weights.size:
            return self.p.zeros()
        totals = expected.time, expected.transitions
        for (episode, index, amount), into in zip(self.timeline.observed, totals, strict=False):
            np.add.at(into, index, amount * (weights * np.isfinite(self.values))[episode])
        return self._pull_back(expected)

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Exact posterior paths: their offsets, and rows (state, start, duration), the last first.

        The paths of an impossible episode are placeholders.
        """
        records, n, possible = self.timeline.records, len(self._timed), np.isfinite(self.values)
        noise = rng.gumbel(size=(len(possible), draws, n + 1))
        at_end = self._weights[self.steps.offsets[1:] - 1, None]
        state = (at_end + noise).argmax(axis=2) * possible[:, None]
        transitions = recursion.draw_entries(
            self.rates, self.steps, self._start, self._weights, np.flatnonzero(possible), state, rng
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
        model, gradient, by = self.model, self.p.zeros(), self._effects.zeros()
        by_stretch, by_density = markov_rates.pull_back(
            self.timeline.graph, self._layout, self.rates, expected, by
        )
        self._effects.pull_back(by, gradient)
        for i in self._timed.tolist():
            speeds = self._laws[i].stretch_slopes().tolist()
            for parameter, speed in zip(model.law_types[i].parameters, speeds, strict=False):
                gradient[parameter.name][i] = by_stretch[i] / speed if speed else 0.0
        if model.informative:
            add_silence_gradient(self.p, -self._by_state(expected.watched), gradient)
        by_table = self._power * by_density[..., None]
        self._emissions.pull_back(self._depth, by_table, by_density.T, gradient)
        return gradient

    def _after_rows(self) -> Ints:
        """(M,) the period that begins at each row, or goes on through it."""
        if self.model.varies:
            return np.delete(np.arange(len(self.rates.transition)), self._layout.first_period)
        return self.steps.period[self._row_step]

    def _nothing_expected(self) -> Expected:
        rates = self.rates
        arrays = self._factors, self._start, rates.transition, rates.leaving, rates.silence
        return Expected(*[np.zeros(array.shape) for array in arrays])

    def _run(self, values: Floats, multiplier: Floats, into: Expected) -> None:
        inputs = self.rates, self.steps, self._start, self._factors, self._order
        recursion.forward_backward(*inputs, self._weights, values, multiplier, into)

    def _at_rows(self, probability: Floats) -> Floats:
        probability = self._by_state(probability)
        return np.where(probability.any(axis=1, keepdims=True), probability, np.nan)

    def _by_state(self, values: Floats) -> Floats:
        """Re-index the last axis from the chain's states to the model's."""
        whole = np.zeros((*values.shape[:-1], self.model.n_states))
        whole[..., self._timed] = values[..., :-1]
        return whole


def _cut(steps: Steps, count: Ints) -> tuple[Steps, Ints, Bools]:
    """Steps cut by `count_pieces`, each one's last piece, and which episodes are too long."""
    hopeless, count = count == 0, np.maximum(count, 1)
    stop, step = np.cumsum(count), np.repeat(np.arange(len(count)), count)
    gap, watched, exposure = (
        (length * ~hopeless / count)[step] for length in (steps.gap, steps.watched, steps.exposure)
    )
    end = steps.end[step] - gap * (stop[step] - 1 - np.arange(len(step)))
    offsets = np.append(0, stop)[steps.offsets]
    pieces = Steps(offsets, steps.period[step], end, gap, watched, steps.outcome[step], exposure)
    return pieces, stop - 1, hopeless[steps.offsets[:-1]]


class MarkovRisk(MarkovFilter):
    """Risk within the model's horizon, with its gradient, which is 0 in the shapes and in beta.

    A row's risk is the likelihood of an imagined episode, which starts from the filter at that row
    and ends adversely within the horizon. So the passes for the likelihood also give the risk.
    """

    def __init__(self, model: HASMM, records: Records):
        unended = until_last_row(records._replace(outcome=np.full_like(records.outcome, CENSORED)))
        super().__init__(Timeline(model, unended), model.parameters, model.emission_power)
        rows, adverse = len(records.times), model.states.index(model.adverse)
        gap, outcome = np.full(rows, model.horizon, float), np.full(rows, adverse)
        ahead = Steps(np.arange(rows + 1), self._after_rows(), gap, gap, 0 * gap, outcome, gap)
        count = recursion.count_pieces(self.rates, ahead, MAX_CELLS)[0]
        ahead, last, too_long = _cut(ahead, count)
        with np.errstate(invalid="ignore"):  # An impossible episode has no filter.
            self._filtered = log_softmax(self._weights[self._row_step], axis=1)
        factors = np.zeros((len(ahead.gap), self._filtered.shape[1]))
        factors[last, :-1], order = -np.inf, recursion.longest_first(ahead)
        self._ahead = self.rates, ahead, self._filtered, factors, order, np.empty(factors.shape)
        self._log_risk = np.where(too_long, np.nan, 0.0)
        recursion.forward_backward(*self._ahead, self._log_risk, np.empty(0), self._expected)
        self.risk = np.exp(self._log_risk)

    def pull_back(self, by_risk: Floats) -> tuple[Parameters, float]:
        """The gradient of sum(by_risk * risk), in the parameters and in the power."""
        into, by_log_risk = self._nothing_expected(), by_risk * self.risk
        ahead = into._replace(
            state=np.zeros(self._ahead[-1].shape), start=np.zeros(self._filtered.shape)
        )
        recursion.forward_backward(*self._ahead, self._log_risk.copy(), by_log_risk, ahead)
        into.state[self._row_step] = ahead.start - by_log_risk[:, None] * np.exp(self._filtered)
        self._run(self.values.copy(), np.zeros(len(self.values)), into)
        by_row = self._by_state(into.state[self._row_step])
        return self._pull_back(into), float(by_row[by_row != 0] @ self._table.T[by_row != 0])
