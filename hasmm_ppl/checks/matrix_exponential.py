"""A slow reference without a mesh, for whole-number shapes and beta = 0.

A Gamma sojourn of shape k is k exponential phases in a row, and an instant ending is none. The
phases form a Markov chain, which matrix exponentials carry between observations, with the
current covariates. Every sum has non-negative terms and is taken in logs, which keeps the
relative error near rounding however far into a tail the data lead.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import gammaln, xlogy

from hasmm_ppl._types import CENSORED, Floats
from hasmm_ppl.checks.evidence import (
    Evidence,
    evidence_by_episode,
    evidence_of,
    horizon_of,
    until_entry,
)
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import exit_probabilities

__all__ = ["forward_filter", "log_likelihood", "smooth"]

MAX_PHASES = 100


def log_likelihood(model: HASMM, cohort: Cohort) -> Floats:
    """The log density of each episode and its ending.

    Returns
    -------
    ndarray
        (episodes,) with -inf where the model rules one out.

    Raises
    ------
    InputError
        Unless sojourns are Gamma or instant, with beta = 0 and whole-number shapes that sum to at
        most 100.
    """

    def each(records: Records) -> Floats:
        return np.array(
            [
                _Passes.run(model, e).log_likelihood()
                for e in evidence_of(model, records, jumps=True)
            ]
        )

    records = bind(model, cohort, open_ended=True)
    values, (owner, completions) = each(records), records.completions()
    values[owner] = -np.inf
    np.logaddexp.at(values, owner, each(completions))
    if cohort.entry_time.any():
        values[cohort.entry_time > 0] -= log_likelihood(model, until_entry(cohort))
    return values


def forward_filter(
    model: HASMM, cohort: Cohort, *, horizon: float | None = None
) -> tuple[Floats, Floats]:
    """State probabilities and risk, given the observations up to each one.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    horizon : float, optional
        The time within which the adverse ending counts: by default the model's, or else any time.

    Returns
    -------
    state_probability : ndarray
        (observations, states)
    risk : ndarray
        (observations,)

    Raises
    ------
    InputError
        As `log_likelihood` does, or if an episode is impossible.
    """
    probability, risk = [], []
    for evidence in evidence_by_episode(model, cohort, scoring=True, jumps=True):
        passes = _Passes.run(model, evidence)
        phase = _normalised(passes.filtered())
        probability.append(phase @ passes.chains[0].membership)
        within = horizon_of(model, horizon)
        ahead = {chain: chain.risk(within) for chain in set(passes.chains[1:])}
        risk.append(
            [now @ ahead[chain] for now, chain in zip(phase, passes.chains[1:], strict=True)]
        )
    return np.concatenate(probability), np.concatenate(risk)


def smooth(model: HASMM, cohort: Cohort) -> Floats:
    """State probabilities, given the whole episode and its ending.

    Returns
    -------
    ndarray
        (observations, states)

    Raises
    ------
    InputError
        As `log_likelihood` does, or if an episode is impossible.
    """
    probability = []
    for evidence in evidence_by_episode(model, cohort, jumps=True):
        passes = _Passes.run(model, evidence)
        probability.append(
            _normalised(passes.smoothed()[~evidence.added]) @ passes.chains[0].membership
        )
    return np.concatenate(probability)


class _Chain:
    """The Markov chain over P phases."""

    def __init__(self, model: HASMM, p: Parameters) -> None:
        transitions = np.array([exit_probabilities(model, p, i, 0) for i in range(model.n_states)])
        beta_ranges = [np.ptp(p.beta[i, row]) for i, row in enumerate(model.allowed) if row.any()]
        laws = model.laws(p)
        shape = np.array([law.power for law in laws]) * model.timed
        other_laws = {law.name for law in laws} - {"gamma", "exponential", "instant"}
        if other_laws or (shape % 1).any() or any(beta_ranges) or shape.sum() > MAX_PHASES:
            raise InputError(
                "the matrix exponential needs exponential hazards, or Gamma sojourns with beta = 0 "
                f"and whole-number shapes that sum to at most {MAX_PHASES}; the Monte Carlo "
                "reference takes any model"
            )
        self.state = state = np.repeat(np.arange(model.n_states), shape.astype(int))
        first, last = np.diff(state, prepend=-1) != 0, np.diff(state, append=-1) != 0
        rate = np.array([law.decay for law in laws])[state]
        self.membership = np.eye(model.n_states)[state]
        self.initial = p.initial[state] * first
        self.within = np.diag((rate * ~last)[:-1], 1) - np.diag(rate)
        self.between = np.outer(rate * last, first) * transitions[np.ix_(state, state)]
        # (N, P) the rate of each ending, which follows a sojourn in that state or is instant.
        ends = self.membership * model.absorbing + transitions[state] * ~model.timed
        self.endings = ends.T * rate * last
        self.adverse = model.states.index(model.adverse) if model.adverse else None

    def risk(self, horizon: float) -> Floats:
        """(P,) probability of the adverse ending within the horizon."""
        if self.adverse is None:
            return np.full(len(self.state), np.nan)
        if horizon == math.inf:
            return np.linalg.solve(-self.within - self.between, self.endings[self.adverse])
        return expm(self.with_ending(self.adverse) * horizon)[:-1, -1]

    def with_ending(self, outcome: int) -> Floats:
        """The generator, with a last phase that collects this ending."""
        rates = np.column_stack([self.within + self.between, self.endings[outcome]])
        return np.pad(rates, ((0, 1), (0, 0)))

    def flow(self, silence_rate: Floats) -> "_LogExponential":
        """Two copies of the chain, of which the second is entered at the first transition."""
        within = self.within - np.diag(silence_rate[self.state])
        return _LogExponential(
            np.block([[within, self.between], [np.zeros_like(within), within + self.between]])
        )


class _LogExponential:
    """t -> log exp(A t), entry by entry, for A with no negative entry off its diagonal.

    exp(A t) = exp(-c t) sum_k (A + c I)^k t^k / k!, summed for a short t and then squared.
    """

    def __init__(self, generator: Floats) -> None:
        self.shift = -generator.diagonal().min()
        identity = np.eye(len(generator))
        step = _log(generator / self.shift + identity)
        powers = [_log(identity)]
        for _ in range(len(generator) + 20):
            powers.append(_log_product(powers[-1], step))
        self.powers = np.array(powers)

    def __call__(self, time: float) -> Floats:
        squarings = max(0, math.frexp(self.shift * time)[1])
        short = self.shift * time / 2**squarings
        k = np.arange(len(self.powers))[:, None, None]
        result = _log_sum(self.powers + xlogy(k, short) - gammaln(k + 1), axis=0) - short
        for _ in range(squarings):
            result = _log_product(result, result)
        return result


@dataclass(frozen=True)
class _Passes:
    """Forward and backward over (first observation of the current sojourn, phase), all in logs."""

    chains: list[_Chain]
    """n + 1, before the first observation and after each."""
    density: Floats
    """(n + 1, n + 1, P) the evidence's `log_density`, by phase."""
    stayed: Floats
    """(n + 1, P, P) crossing the gap before observation k (or before the end) in one sojourn."""
    moved: Floats
    """(n + 1, P, P) crossing it with at least one change of state."""
    ending: Floats
    """(P,) the factor of the outcome."""
    forward: list[Floats]
    """n + 1 arrays (k + 1, P): all before observation k but the current sojourn's density."""

    @classmethod
    def run(cls, model: HASMM, evidence: Evidence) -> "_Passes":
        chains = [_Chain(model, model.parameters.at(x, model.allowed)) for x in evidence.terms]
        flows = [(c.flow(evidence.silence_rate), c.flow(np.zeros(model.n_states))) for c in chains]
        repeats = 1 if model.varies else len(evidence.times) + 1
        chains, flows = chains * repeats, flows * repeats
        chain, size = chains[0], len(chains[0].state)
        edges = np.concatenate([[0.0], evidence.times, [evidence.ended_after]])
        before = np.diff(np.minimum(edges, evidence.observed_until))
        after = np.diff(np.maximum(edges, evidence.observed_until))
        gaps = np.array(
            [
                _log_product(watched(a), unwatched(b))
                for (watched, unwatched), a, b in zip(flows, before, after, strict=True)
            ]
        )
        stayed, moved = gaps[:, :size, :size], gaps[:, :size, size:]
        for k in np.flatnonzero(evidence.jumps).tolist():  # The one transition is at the very end.
            moved[k], stayed[k] = _log_product(stayed[k], _log(chains[k].between)), -np.inf
        density = evidence.log_density[chain.state].transpose(1, 2, 0)

        forward = [_log_product(_log(chain.initial)[None], np.logaddexp(stayed[0], moved[0]))]
        for k in range(1, len(gaps)):
            closed = _log_sum(forward[-1] + density[:k, k], axis=0)[None]
            forward.append(
                np.vstack([_log_product(forward[-1], stayed[k]), _log_product(closed, moved[k])])
            )
        if evidence.outcome == CENSORED:
            log_ending: Floats = np.zeros(size)
        elif width := evidence.end_time - evidence.ended_after:
            log_ending = _LogExponential(chains[-1].with_ending(evidence.outcome))(width)[:-1, -1]
        else:
            latest = chains[np.searchsorted(evidence.times, evidence.end_time)]
            log_ending = _log(latest.endings[evidence.outcome])
        return cls(chains, density, stayed, moved, log_ending, forward)

    def log_likelihood(self) -> float:
        return float(_log_sum((self.forward[-1] + self.density[:, -1] + self.ending).ravel(), 0))

    def filtered(self) -> Floats:
        """(n, P) log density of the phase at observation k and the observations up to it."""
        joint = [
            _log_sum(past + self.density[: k + 1, k + 1], axis=0)
            for k, past in enumerate(self.forward[:-1])
        ]
        return np.reshape(joint, (-1, len(self.ending)))

    def smoothed(self) -> Floats:
        """(n, P) log density of the phase at observation k and the whole episode."""
        future = self.density[:, -1] + self.ending
        joint = np.empty((len(future) - 1, len(self.ending)))
        for k in range(len(joint), 0, -1):
            future = np.logaddexp(
                _log_product(future[:k], self.stayed[k].T),
                _log_product(future[k:], self.moved[k].T) + self.density[:k, k],
            )
            joint[k - 1] = _log_sum(self.forward[k - 1] + future, axis=0)
        return joint


def _normalised(log_joint: Floats) -> Floats:
    total = _log_sum(log_joint, axis=1)
    if np.isneginf(total).any():
        raise InputError("the model makes an episode impossible")
    return np.exp(log_joint - total[:, None])


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_sum(terms: Floats, axis: int) -> Floats:
    return np.logaddexp.reduce(terms, axis=axis)


def _log_product(left: Floats, right: Floats) -> Floats:
    """log(exp(left) @ exp(right))."""
    return _log_sum(left[:, :, None] + right, axis=1)
