"""Checks of a model against real episodes: its measurements, its sojourns and its endings.

A failed check suggests options of `fit` that the model does not yet use.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hasmm_ppl._arguments import check_count
from hasmm_ppl._arrays import softmax
from hasmm_ppl._names import listing
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import CENSORED, Floats, Ints, Seed
from hasmm_ppl.checks.design import histories, mean_length
from hasmm_ppl.checks.driver import Check
from hasmm_ppl.checks.evidence import Clocks
from hasmm_ppl.checks.quantities import PathSampler, draw_paths
from hasmm_ppl.checks.statistics import binomial_tests, rank_of_quantile, uniformity_tests
from hasmm_ppl.checks.verdicts import with_advice
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.simulation import outside_covariates, values_by_row
from hasmm_ppl.data.survival import at_risk, incidence
from hasmm_ppl.emissions import Count, GaussianProcess, Trajectory
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import sample_paths
from hasmm_ppl.exact.engine import check_lengths
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.exact.forecast.outlook import Outlook
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import log_patterns
from hasmm_ppl.seams import Family, Rows, Values
from hasmm_ppl.stays import LogNormal, Weibull

CELLS = 20
BATCH_SIZE = 200
PERIODS = ("early", "middle", "late")


def check_residuals(
    model: HASMM,
    cohort: Cohort,
    *,
    sampler: PathSampler = sample_paths,
    observations: int = 2000,
    draws: int = 200,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Test whether each stream's measurements follow the model's one-step-ahead forecasts.

    If they do, u = P(a measurement is at most its observed value | the past) is uniform. The
    forecast is a mixture over the state and start of the current sojourn, which come from paths
    drawn given the earlier observations. For a level or a count, u is drawn uniformly within the
    jump of the cdf, as in the randomised quantile residuals of Dunn and Smyth (1996).

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    observations : int
        The largest number of observations to test. They are chosen at random.
    draws : int
        The number of paths for each observation, at least 20. A residual beyond the 1 / `draws`
        quantile can be overstated, since the sojourns that would explain it may not be drawn.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        This rate holds for episodes that the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        The check's result, with `residual` = Phi^-1(u) over `observation` and `stream`.

    Raises
    ------
    InputError
        If the cohort does not suit the model or has no measurements, or a family has no cdf.
    """
    check_count("observations", observations)
    check_count("draws", draws, minimum=CELLS)
    check = Check("one-step-ahead residuals", "the model", seed, false_alarm_rate)
    records, rng = bind(model, cohort, open_ended=True), check.generator()
    cohort_rows = np.flatnonzero(~records.added)
    rows = np.flatnonzero(~np.isnan(records.values[cohort_rows]).all(axis=1))
    if not rows.size:
        raise InputError(
            "the cohort has no measurements, so there are no residuals; use check_stays and "
            "check_endings"
        )
    rows = np.sort(rng.choice(rows, min(observations, len(rows)), replace=False))
    episode = cohort.episode_of_observation[rows]
    if sampler is sample_paths:  # Its own refusal could name only a history, and not the episode.
        latest = np.zeros(len(cohort))
        np.maximum.at(latest, episode, cohort.times[rows])
        check_lengths(model, records, cohort.episodes, latest, passes=draws)

    quantile, instant = np.empty((len(rows), len(model.streams))), 1e-12 * mean_length(model)
    for first in tracked(range(0, len(rows), BATCH_SIZE), "residuals"):
        past = histories(cohort, rows[first : first + BATCH_SIZE], inclusive=False)
        # An observation at time 0 has no past, but a path needs some length.
        past = past.replace(end_time=np.where(past.end_time > 0, past.end_time, instant))
        paths = draw_paths(sampler, model, past, draws, rng)
        state = paths.state[paths.offsets[1:] - 1].reshape(-1, draws)
        for k, sojourns in enumerate(zip(state, paths.last_entry, strict=True), first):
            quantile[k] = _forecast_quantile(
                model, records, episode[k], cohort_rows[rows[k]], *sojourns, rng
            )

    ranks = rank_of_quantile(quantile.T, CELLS - 1)
    tests = uniformity_tests(ranks, model.streams, CELLS - 1, false_alarm_rate)
    inside = np.clip(quantile, np.finfo(float).epsneg, 1 - np.finfo(float).epsneg)
    coords: dict[str, Any] = {
        "stream": np.array(model.streams, object),
        "episode": ("observation", np.array([str(e) for e in cohort.episodes[episode]], object)),
        "time": ("observation", cohort.times[rows]),
    }
    tests["residual"] = xr.DataArray(ndtri(inside), coords, ("observation", "stream"))
    return remedies_for_measurements(check.conclude(tests), model, cohort)


def _forecast_quantile(
    model: HASMM,
    records: Records,
    episode: int,
    row: int,
    state: Ints,
    entry: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(D,) u for one observation, from draws of its sojourn's state and entry; NaN if missing."""
    p, seen = model.parameters, ~np.isnan(records.values[row])
    log_weight = np.zeros(model.n_states)
    if model.informative:  # Which streams were measured is itself evidence of the state.
        log_weight = log_patterns(p, records.values[[row]])[0]
        if np.isinf(log_weight[state]).all():
            raise InputError(f"no drawn state can measure the streams seen in observation {row}")

    single, m = records.take([episode]), row - records.offsets[episode]
    lag, terms = m - np.searchsorted(single.times[:m], entry), single.terms_before()
    discrete = not all(block.continuous for blocks in model.blocks for block in blocks)
    within_jump = rng.random(len(seen)) if discrete else np.zeros(len(seen))
    quantile = np.empty((len(state), len(seen)))
    for i in np.unique(state):
        for block in model.blocks[i]:
            lags, streams = _lags(block, lag[state == i], m), list(block.streams)
            rows = slice(m - lags.max(), m + 1)
            values, parameters = (
                single.values[rows, streams],
                values_by_row(model, i, block, terms[rows]),
            )
            u = block.forecast_cdf(single.times[rows], values, parameters)[lags]
            if not block.continuous:
                jump = _jumps(block, single.times[rows], values, parameters, lags)
                u = u - within_jump[streams] * jump
            quantile[np.ix_(state == i, streams)] = np.where(seen[streams], u, np.nan)
    return softmax(log_weight[state]) @ quantile


def _jumps(block: Family, times: Floats, values: Floats, p: Values, lags: Ints) -> Floats:
    """(lags, d) the probability of each of the last row's values, given `lags` earlier rows."""
    jumps = []
    for alone in np.where(np.eye(values.shape[1]), values[-1], np.nan):
        rows = Rows.of_episode(times, np.vstack([values[:-1], alone]))
        by_lag = block.conditionals(rows, p, np.arange(len(times)))[-1]
        jumps.append(np.exp(by_lag[np.minimum(lags, len(by_lag) - 1)]))
    return np.column_stack(jumps)


def _lags(block: Family, in_sojourn: Ints, in_episode: int) -> Ints:
    """The number of earlier rows on which a block's forecast is conditioned."""
    remembers = type(block).forecast_cdf is not Family.forecast_cdf
    return np.full_like(in_sojourn, in_episode) if block.across_stays else in_sojourn * remembers


def check_stays(
    model: HASMM,
    cohort: Cohort,
    *,
    sampler: PathSampler = sample_paths,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Test whether the sojourn times in posterior paths follow each state's distribution.

    One path is drawn for each episode. If the model is right, it has the same distribution as the
    true path. A censored sojourn is completed at random. The paths depend on the model, so misfit
    shows only where the data are informative. The test allows for covariates and delayed entry.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        This rate holds for episodes that the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        The check's result, with a `quantity` for each state that has sojourns.

    Raises
    ------
    InputError
        If the cohort is empty, or does not suit the model.
    """
    check = Check("sojourn times", "the model", seed, false_alarm_rate)
    records, rng = bind(model, cohort), check.generator()
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    paths = draw_paths(sampler, model, cohort, 1, rng)
    ages, entry = np.empty((2, len(paths.state))), records.entry_time[paths.path_of_stay]
    before_entry = np.clip(entry - paths.start, 0.0, paths.duration)
    survival = np.ones(len(paths.state))
    for e in range(len(cohort)):
        episode, span = records.take([e]), slice(paths.offsets[e], paths.offsets[e + 1])
        clocks = Clocks.of(model, episode)
        for age, length in zip(ages, (paths.duration, before_entry), strict=True):
            age[span] = clocks.age(paths.state[span], paths.start[span], length[span])
        for i in np.unique(paths.state[span][model.timed[paths.state[span]]]):
            in_state = span.start + np.flatnonzero(paths.state[span] == i)
            whole, lived = clocks.laws[i].log_survival(np.maximum(ages[:, in_state], 1e-300))
            survival[in_state] = np.exp(whole - lived * (ages[1, in_state] > 0))
    timed = np.flatnonzero(model.timed)
    cut = paths.offsets[1:][records.outcome == CENSORED] - 1
    survival[cut] *= rng.random(len(cut))
    rank = rank_of_quantile(1 - survival, CELLS - 1)
    tests = uniformity_tests(
        [rank[(paths.state == i) & (paths.end >= entry)] for i in timed],
        [f"stay in {model.states[i]}" for i in timed],
        CELLS - 1,
        false_alarm_rate,
    )
    return _remedies_for_sojourns(check.conclude(tests), model)


def check_endings(
    model: HASMM,
    cohort: Cohort,
    *,
    simulations: int = 10_000,
    future: str | None = None,
    visits: Any = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Compare the observed and expected numbers of each outcome, in three periods and overall.

    This is a log-rank comparison with synthetic episodes that have the cohort's covariates. Where
    measurements act as covariates, those episodes start from the measurements at entry. Censoring
    is assumed to be independent of the path and the covariates. The time of an interval-censored
    ending is imputed from one posterior path.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    simulations : int
        The minimum number of synthetic episodes.
    future, visits
        As in `forward_filter`.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        This rate holds for episodes that the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        The check's result, with the Aalen-Johansen curves `observed_incidence` and
        `predicted_incidence` over `outcome` and `time`.

    Raises
    ------
    InputError
        If the model has no distribution for a time-varying covariate, no episode has any length,
        or the cohort does not suit the model.
    """
    check = Check("endings", "the model", seed, false_alarm_rate)
    records, rng = bind(model, cohort), check.generator()
    if outside := outside_covariates(model):
        raise InputError(
            f"the endings cannot be simulated, since the model does not say how {listing(outside)} "
            "will vary; use check_stays, which tests the same effects"
        )
    if not model.outcomes:
        raise InputError("the model has no ending, so there are none to compare; use check_stays")
    if not records.end_time.any():
        raise InputError("no episode has any length, so there are no endings to compare")
    copies = -(-check_count("simulations", simulations) // len(cohort))
    real = _Endings(records.entry_time, records.end_time.copy(), records.outcome)
    if (in_interval := records.ended_after < records.end_time).any():
        paths = draw_paths(sample_paths, model, cohort.take(in_interval), 1, rng)
        real.time[in_interval] = np.add.reduceat(paths.duration, paths.offsets[:-1])
    synthetic = _simulate_endings(model, Outlook.of(model, future, visits), cohort, copies, rng)

    tests = _log_rank_tests(model, real, synthetic, false_alarm_rate)
    grid, endings = np.linspace(0, records.end_time.max(), 101), np.flatnonzero(model.absorbing)
    coords = {"outcome": np.array(model.outcomes, object), "time": grid}
    for name, (entry, time, outcome) in {"observed": real, "predicted": synthetic}.items():
        curves = incidence(time, outcome, endings, grid, entry)
        tests[f"{name}_incidence"] = xr.DataArray(curves, coords, list(coords))
    return _remedies_for_endings(check.conclude(tests), model)


class _Endings(NamedTuple):
    """When each episode came under observation, and when and how it ended."""

    entry: Floats
    time: Floats
    outcome: Ints

    def at_risk(self, times: Floats) -> Ints:
        return at_risk(self.entry, self.time, times)


def _simulate_endings(
    model: HASMM, outlook: Outlook, cohort: Cohort, copies: int, rng: np.random.Generator
) -> _Endings:
    """Simulate each episode from its entry until the cohort's longest follow-up."""
    records, longest = bind(model, cohort, outcomes=False, changes=False), cohort.end_time.max()
    if not outlook.forecasts:  # Measurements at entry are used only to start a forecast.
        records.values[:] = np.nan
    origins = Origins.at(model, records, records.entry_time, cohort.episodes)
    simulator, endings = outlook.simulator(model, origins, least_weight=2.0), []
    for futures in simulator.copies(copies, rng, longest):
        futures.run_until(np.full(len(cohort), longest))
        ended = futures.hidden.ended
        endings.append((futures.hidden.now, np.where(ended.any(1), ended.argmax(1), CENSORED)))
    return _Endings(
        records.entry_time.repeat(copies), *map(np.concatenate, zip(*endings, strict=True))
    )


def _log_rank_tests(
    model: HASMM, real: _Endings, synthetic: _Endings, false_alarm_rate: float
) -> xr.Dataset:
    """Under the model, P(an ending is real) is the proportion of those at risk that are real."""
    pooled = _Endings._make(map(np.concatenate, zip(real, synthetic, strict=True)))
    episodes = len(real.time)
    period = np.digitize(pooled.time, np.quantile(real.time, [1 / 3, 2 / 3]))
    groups = {}
    for name in model.outcomes:
        ends = pooled.outcome == model.states.index(name)
        groups[f"{name}, in all"] = ends
        groups |= {f"{name}, {when}": ends & (period == k) for k, when in enumerate(PERIODS)}
    groups = {name: mask for name, mask in groups.items() if mask.any()}
    masks = np.array(list(groups.values()), bool).reshape(-1, len(period))

    observed, total = masks[:, :episodes].sum(axis=1), masks.sum(axis=1)
    share = masks @ (real.at_risk(pooled.time) / pooled.at_risk(pooled.time)) / total
    measure = "observed minus the expected number of endings, per episode"
    tests = binomial_tests(list(groups), measure, observed, total, share, false_alarm_rate)
    # The model's hazard, from the synthetic episodes alone, times the real time at risk.
    odds = real.at_risk(synthetic.time) / synthetic.at_risk(synthetic.time)
    expected = masks[:, episodes:] @ odds
    # The number of extra real endings that would raise their proportion by a detectable amount.
    change = tests.detectable.values
    room = 1 - share - change
    excess = np.divide(total * change, room, out=np.full(len(room), np.inf), where=room > 0)
    return tests.assign(
        effect_size=("quantity", (observed - expected) / episodes),
        detectable=("quantity", excess / episodes),
        observed=("quantity", observed),
        expected=("quantity", expected),
    )


def remedies_for_measurements(result: xr.Dataset, model: HASMM, cohort: Cohort) -> xr.Dataset:
    """Add advice to a result whose quantities are the model's streams."""
    failing = _failing(result, model.streams)
    blocks = [block for each in model.blocks for block in each if set(block.streams) & set(failing)]
    gaussian = {d for block in blocks if isinstance(block, GaussianProcess) for d in block.streams}
    logged = {name for name, transform in model.transforms.items() if transform.log}
    streams = [
        model.streams[d] for d in failing if d in gaussian and model.streams[d] not in logged
    ]
    positive = [name for name in streams if np.nanmin(cohort.column(name)) > 0]
    options = {
        'families="trajectory"': any(type(block) is GaussianProcess for block in blocks),
        "heavy_tails=True": any(map(_has_light_tails, blocks)),
        f"log={positive}": bool(positive),
    }
    return _advised(result, options)


def _remedies_for_sojourns(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    """Add advice to a result whose quantities are the sojourns in the model's states."""
    failing = _failing(result, [f"stay in {state}" for state in model.states])
    others = {
        model.states[i]: "weibull" if model.law_types[i] is LogNormal else "lognormal"
        for i in failing
    }
    markov = any(model.laws()[i].values.get("shape") == 1 for i in failing)
    options = {
        "a shape that is not fixed": markov,
        'endings="instant"': bool(model.absorbing[failing].any()),
        f"another distribution (stays={others})": not model.has_hazards[failing].all(),
        "other distributions in hazards=": bool(model.has_hazards[failing].any()),
    }
    return _advised(result, options)


def _remedies_for_endings(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    options = {
        'endings="instant"': bool((model.absorbing & model.timed).any()),
        'covariates with effects=["hazard"]': "hazard" not in model.effects,
        'another distribution (stays="weibull")': not model.hazards
        and Weibull not in model.law_types,
        "other distributions in hazards=": bool(model.hazards),
    }
    return _advised(result, options)


def _failing(result: xr.Dataset, names: Sequence[str]) -> Ints:
    """The positions among `names` of the quantities that failed."""
    failed = result.quantity[result.p_value <= result.attrs["false_alarm_rate"]]
    return np.flatnonzero(np.isin(names, failed))


def _has_light_tails(block: object) -> bool:
    if isinstance(block, Count):
        return not block.overdispersed
    heavy = isinstance(block, Trajectory) and block.heavy_tails
    return isinstance(block, GaussianProcess) and not heavy


def _advised(result: xr.Dataset, options: dict[str, bool]) -> xr.Dataset:
    if result.attrs["verdict"] != "fail":
        return result
    named = "".join(f"{option}, " for option, applies in options.items() if applies)
    return with_advice(result, f"Try refitting with {named}{'or ' * bool(named)}a larger n_states.")
