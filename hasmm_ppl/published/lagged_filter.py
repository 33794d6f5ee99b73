"""ForwardFilter (Algorithm 3) and the paper's risk score.

The message alpha_m(j, w) says that the last w of m observations lie in one sojourn in j:

    alpha_m(j, w) = L_j(those w) (V_j(t_m - t_(m-w)) - V_j(t_m - t_(m-w+1)))
                    * sum over i, w' of alpha_(m-w)(i, w') p_ij(t_m - t_(m-w), age window of w')

This is an approximation at any step of the table. The V term is the probability that a sojourn
*ends* in a window, and multiplies an interval probability that already includes not leaving.

Corrections: the age window is [t_(m-w) - t_(m-w-w'+1), t_(m-w) - t_(m-w-w')], with t_0 = 0; and for
w = m, where the paper's sum is empty, alpha_1(j, 1) is carried on by S_j(t_m) / S_j(t_1).
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, xlogy

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import EpisodeRunner, each_episode
from hasmm_ppl.exact.resolution import DEFAULT_TOL, FIRST_CHECKED_LEVEL
from hasmm_ppl.exact.risk import resolve_horizon
from hasmm_ppl.exact.scoring import filter_dataset, with_risk
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.hasmm import check_in_the_paper
from hasmm_ppl.model.summaries import eventual_risk
from hasmm_ppl.published.table import (
    TransitionTable,
    default_step,
    interval_probabilities,
    longest_sojourn,
    sojourn_log_survival,
    transition_table,
)

if TYPE_CHECKING:
    import xarray as xr

MAX_OBSERVATIONS = 3_000


class Prepared(NamedTuple):
    """One episode, with everything that the published algorithms look up."""

    model: HASMM
    """The model with the episode's covariates applied."""
    table: TransitionTable
    runner: EpisodeRunner


def forward_filter(
    model: HASMM, cohort: Cohort, *, horizon: float | None = None, step: float | None = None
) -> "xr.Dataset":
    """The paper's state probabilities and risk, laid out like those of the exact filter.

    The risk is sum_j P(j) p_j,adverse(horizon, age 0): it ignores the time already spent in j. The
    paper has only an infinite horizon. With a finite one, this is the probability of having
    *entered* the adverse state, which is never left in the table.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    horizon : float, optional
        The time limit of the risk. The default is the model's horizon, or else no limit.
    step : float, optional
        The step of the look-up table; see `transition_table`.

    Returns
    -------
    xarray.Dataset
        `state_probability` over `observation` and `state`, and `risk` over `observation`.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, an episode has over 3,000 observations, or the filter
        gives every state a probability of zero.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 3.
    """
    records = bind(model, cohort, outcomes=False)
    horizon = resolve_horizon(model, horizon)
    last_time = np.append(0.0, records.times)[records.offsets[1:]] * (np.diff(records.offsets) > 0)
    probability, risk = np.empty(records.permitted.shape), np.empty(len(records.times))
    local = None
    for e, episode in enumerate(prepare(model, records, last_time, step)):
        if episode.model is not local:
            local, on_entry = episode.model, _risk_on_entry(episode.model, horizon)
        rows = cohort.rows(e)
        probability[rows] = np.exp(log_messages(episode, cohort.episodes[e]))
        risk[rows] = np.minimum(probability[rows] @ on_entry, 1.0)
    return with_risk(filter_dataset(model, cohort, probability), risk, horizon)


def prepare(
    model: HASMM, records: Records, spans: Floats, step: float | None
) -> Iterator[Prepared]:
    """Each episode in turn. Consecutive episodes with equal covariates share one table."""
    records.refuse_exact("the published algorithm", rows=True)
    check_in_the_paper(model, "the paper's algorithm")
    if np.isfinite(records.interval_start()).any():
        raise InputError("the paper's algorithm needs the time of each ending, not `ended_after`")
    terms = None
    episodes = tracked(range(records.n_episodes), "episodes")
    for e, runner in zip(episodes, each_episode(model, records, DEFAULT_TOL), strict=True):
        if terms is None or (records.terms[e] != terms).any():
            terms = records.terms[e]
            local = model.replace(covariates=(), parameters=model.parameters.at(terms))
            width = default_step(local) if step is None else check_positive("step", step)
            span = float(spans[(records.terms == terms).all(axis=1)].max()) + width
            oldest = min(span, longest_sojourn(local))
            table = transition_table(local, span, step=width, max_age=oldest)
        yield Prepared(local, table, runner)


def log_messages(episode: Prepared, name: object) -> Floats:
    """(n, N) log of sum_w alpha_m(j, w), normalised over j."""
    p, table, times = episode.model.parameters, episode.table, episode.runner.times
    n, n_states = len(times), episode.model.n_states
    if n > MAX_OBSERVATIONS:
        raise InputError(
            f"episode {name} has {n:,} observations; the published filter, whose cost grows with "
            f"their square, takes at most {MAX_OBSERVATIONS:,}"
        )
    messages = np.empty((n, n_states))
    # At [m, a]: the sum over (i, w') for a sojourn that holds the rows a to m.
    log_reach = np.empty((n, n, n_states))
    log_survival = np.array([sojourn_log_survival(p, j, times) for j in range(n_states)]).T
    log_reach[:, :1] = (log_prior(episode, times[:1]) + log_survival - log_survival[:1])[:, None]
    for m, log_density in enumerate(sojourn_log_densities(episode.runner)):
        ages = times[m] - np.append(times[m::-1], 0.0)
        alpha = log_density + log_reach[m, : m + 1]
        alpha[1:] += _log_ends_between(p, ages[: m + 1])[::-1]
        total = np.logaddexp.reduce(alpha, axis=0)
        if not np.isfinite(total.max()):
            raise InputError(
                f"episode {name}, time {times[m]:g}: the published filter gives every state a "
                "probability of zero"
            )
        messages[m] = total - np.logaddexp.reduce(total)
        share = np.exp(alpha - np.where(np.isfinite(total), total, 0.0))
        transitions = table._after(times[m + 1 :] - times[m], table._spread(ages, share[::-1].T))
        reach = np.logaddexp.reduce(total[:, None] + xlogy(1, transitions), axis=1)
        log_reach[m + 1 :, m + 1 : m + 2] = reach[:, None]
    return messages


def log_prior(episode: Prepared, times: Floats) -> Floats:
    """(times, N) log of sum_i initial_i p_ij(t, age 0)."""
    at_age_zero = np.ones((episode.model.n_states, 1))
    return xlogy(1, episode.model.parameters.initial @ episode.table._after(times, at_age_zero))


def sojourn_log_densities(runner: EpisodeRunner) -> Iterator[Floats]:
    """For each row m, (m + 1, N) log L of the rows a to m as one sojourn.

    The paper leaves informative measurement undeveloped. Here the time without measurements before
    a row counts toward that row's state.
    """
    engine, times = runner.engine, runner.times
    evidence = runner.evidence(FIRST_CHECKED_LEVEL)
    gap = np.diff(np.minimum(times, runner.observed_until), prepend=0.0)
    excess_rate = engine.excess_rate
    total = np.zeros(evidence.log_factor.shape)
    for m in range(len(times)):
        lag = np.minimum(np.arange(m, -1, -1), evidence.depth[:, m, None])
        conditional = np.take_along_axis(evidence.table[:, m], lag, axis=1).T
        total[: m + 1] += engine.model.emission_power * conditional
        total[: m + 1] += evidence.log_factor[m] - excess_rate * gap[m]
        yield total[: m + 1].copy()


def _log_ends_between(p: Parameters, ages: Floats) -> Floats:
    """(ages - 1, N) log(V(ages[k + 1]) - V(ages[k])), from whichever tail is more accurate."""
    x = ages[:, None] * p.rate
    lower, upper = np.diff(gammainc(p.shape, x), axis=0), -np.diff(gammaincc(p.shape, x), axis=0)
    return xlogy(1, np.maximum(np.where(x[1:] < p.shape, lower, upper), 0.0))


def _risk_on_entry(model: HASMM, horizon: float) -> Floats:
    if horizon == math.inf:
        return eventual_risk(model)
    probability = interval_probabilities(model, horizon)
    return probability.sel(later_state=model.adverse).to_numpy()
