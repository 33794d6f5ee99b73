"""Checks of a model against real episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hasmm_ppl._arguments import check_count, check_probability
from hasmm_ppl._arrays import softmax
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import CENSORED, Floats, Ints, Seed
from hasmm_ppl.checks.design import histories, mean_length
from hasmm_ppl.checks.evidence import Clocks
from hasmm_ppl.checks.quantities import PathSampler, draw_paths
from hasmm_ppl.checks.results import conclude, recorded_seed
from hasmm_ppl.checks.statistics import (
    binomial_p_value,
    detectable_share,
    rank_of_quantile,
    uniformity_tests,
)
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.row_by_row import values_by_row
from hasmm_ppl.data.simulation import draw_entrant_stays
from hasmm_ppl.data.survival import at_risk, incidence
from hasmm_ppl.emissions import Count, GaussianProcess, Trajectory
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import sample_paths
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.measurement import log_patterns
from hasmm_ppl.seams import Family, StayLaw
from hasmm_ppl.stays import LogNormal, Weibull

CELLS = 20
BATCH_SIZE = 200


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
    """Test, stream by stream, that u = P(a reading is at most its value | the past) is uniform.

    The forecast is a mixture over the current stay, whose state and start come from paths given the
    earlier observations. For a level or a count, u is drawn uniformly within its jump (Dunn and
    Smyth, 1996).

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    observations : int
        At most so many rows are chosen, at random.
    draws : int
        Paths for each row; at least 20. A residual beyond the 1 / `draws` quantile can be
        overstated, since the stays that would explain it may not have been drawn.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        It is that for episodes which the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        A check's result, with `residual` = Phi^-1(u) over `observation` and `stream`. The reason
        for a failure names options of `fit` to try.

    Raises
    ------
    InputError
        If the cohort does not suit the model, or a family has no cdf.
    """
    check_count("observations", observations)
    check_count("draws", draws, minimum=CELLS)
    check_probability("false_alarm_rate", false_alarm_rate)
    seed, records = recorded_seed(seed), bind(model, cohort)
    rng = np.random.default_rng(seed)
    rows = np.flatnonzero(~np.isnan(records.values).all(axis=1))
    rows = np.sort(rng.choice(rows, min(observations, len(rows)), replace=False))
    episode = cohort.episode_of_observation[rows]

    quantile = np.empty((len(rows), len(model.streams)))
    for first in tracked(range(0, len(rows), BATCH_SIZE), "residuals"):
        past = histories(cohort, rows[first : first + BATCH_SIZE], inclusive=False)
        # An observation at time 0 has no past, but a path needs some length.
        past = past.replace(end_time=np.where(past.end_time > 0, past.end_time, _instant(model)))
        paths = draw_paths(sampler, model, past, draws, rng)
        state = paths.state[paths.offsets[1:] - 1].reshape(-1, draws)
        for k, stays in enumerate(zip(state, paths.last_entry, strict=True), first):
            quantile[k] = forecast_quantile(model, records, episode[k], rows[k], *stays, rng)

    ranks = rank_of_quantile(quantile.T, CELLS - 1)
    tests = uniformity_tests(ranks, model.streams, CELLS - 1, false_alarm_rate)
    inside = np.clip(quantile, np.finfo(float).epsneg, 1 - np.finfo(float).epsneg)
    coords: dict[str, Any] = {
        "stream": np.array(model.streams, object),
        "episode": ("observation", np.array([str(e) for e in cohort.episodes[episode]], object)),
        "time": ("observation", cohort.times[rows]),
    }
    tests["residual"] = xr.DataArray(ndtri(inside), coords, ("observation", "stream"))
    result = conclude(
        tests,
        check="one-step-ahead residuals",
        subject="the model",
        seed=seed,
        false_alarm_rate=false_alarm_rate,
    )
    return remedies_for_readings(result, model, cohort)


def forecast_quantile(
    model: HASMM,
    records: Records,
    episode: int,
    row: int,
    state: Ints,
    entry: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(D,) u for one observation, from draws of its stay's state and entry; NaN where missing."""
    p, seen = model.parameters, ~np.isnan(records.values[row])
    log_weight = np.zeros(model.n_states)
    if model.informative:  # That these streams were measured now is already evidence.
        log_weight = log_patterns(p, records.values[[row]])[0]
        if np.isinf(log_weight[state]).all():
            raise InputError(f"no drawn state can measure the streams seen in observation {row}")

    own, m = records.take([episode]), row - records.offsets[episode]
    lag, terms = m - np.searchsorted(own.times[:m], entry), own.terms_before()
    discrete = not all(block.continuous for blocks in model.blocks for block in blocks)
    within_jump = rng.random(len(seen)) if discrete else np.zeros(len(seen))
    quantile = np.empty((len(state), len(seen)))
    for i in np.unique(state):
        for block in model.blocks[i]:
            lags, streams = _lags(block, lag[state == i], m), list(block.streams)
            rows = slice(m - lags.max(), m + 1)
            values, given = own.values[rows, streams], values_by_row(model, i, block, terms[rows])
            u = block.forecast_cdf(own.times[rows], values, given)[lags]
            if not block.continuous:
                u = u - within_jump[streams] * np.exp(block.log_density(values[-1:], given))
            quantile[np.ix_(state == i, streams)] = np.where(seen[streams], u, np.nan)
    return softmax(log_weight[state]) @ quantile


def _lags(block: Family, in_stay: Ints, in_episode: int) -> Ints:
    """How many earlier rows a block's forecast is given."""
    remembers = type(block).forecast_cdf is not Family.forecast_cdf
    return np.full_like(in_stay, in_episode) if block.across_stays else in_stay * remembers


def _instant(model: HASMM) -> float:
    return 1e-12 * mean_length(model)


PERIODS = ("early", "middle", "late")


def check_stays(
    model: HASMM,
    cohort: Cohort,
    *,
    sampler: PathSampler = sample_paths,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Test, state by state, that the stays in one posterior path an episode follow their law.

    If the model is right, such a path is as good as the true one. A stay cut by censoring is
    completed at random. The paths lean on the model, so this sees misfit only where the data speak.
    Stays are measured on their state's clock, and only from a late entry on.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        It is that for episodes which the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        A check's result, with a `quantity` for each state that has stays. The reason for a failure
        names options of `fit` to try.

    Raises
    ------
    InputError
        If the cohort is empty, or does not suit the model.
    """
    check_probability("false_alarm_rate", false_alarm_rate)
    seed, records = recorded_seed(seed), bind(model, cohort)
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    rng = np.random.default_rng(seed)
    paths = draw_paths(sampler, model, cohort, 1, rng)
    ages, entry = np.empty((2, len(paths.state))), records.entry_time[paths.path_of_stay]
    before_entry = np.clip(entry - paths.start, 0.0, paths.duration)
    for e in range(len(cohort)):
        episode, own = records.take([e]), slice(paths.offsets[e], paths.offsets[e + 1])
        clocks = Clocks.of(model, episode)
        for age, length in zip(ages, (paths.duration, before_entry), strict=True):
            age[own] = clocks.age(paths.state[own], paths.start[own], length[own])
    timed, survival = np.flatnonzero(model.timed), np.ones(len(paths.state))
    for i in timed:
        whole, lived = model.laws()[i].log_survival(np.maximum(ages[:, paths.state == i], 1e-300))
        survival[paths.state == i] = np.exp(whole - lived * (ages[1, paths.state == i] > 0))
    cut = paths.offsets[1:][records.outcome == CENSORED] - 1
    survival[cut] *= rng.random(len(cut))
    rank = rank_of_quantile(1 - survival, CELLS - 1)
    tests = uniformity_tests(
        [rank[(paths.state == i) & (paths.end >= entry)] for i in timed],
        [f"stay in {model.states[i]}" for i in timed],
        CELLS - 1,
        false_alarm_rate,
    )
    result = conclude(
        tests, check="stays", subject="the model", seed=seed, false_alarm_rate=false_alarm_rate
    )
    return remedies_for_stays(result, model)


def check_endings(
    model: HASMM,
    cohort: Cohort,
    *,
    simulations: int = 10_000,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Compare the number of each ending, early, midway, late and in all, with the model's.

    This is a log-rank comparison with synthetic episodes that have the cohort's covariates.
    Censoring is taken to be independent of path and covariates. An ending known only to an interval
    is given its time in one posterior path.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    simulations : int
        The least number of synthetic episodes.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        If nothing is wrong, the check fails with at most this chance.

    Returns
    -------
    xarray.Dataset
        A check's result, with the Aalen-Johansen curves `observed_incidence` and
        `predicted_incidence` over `outcome` and `time`. The reason for a failure names options of
        `fit` to try.

    Raises
    ------
    InputError
        If covariates vary, no episode has any length, or the cohort does not suit the model.
    """
    check_probability("false_alarm_rate", false_alarm_rate)
    seed, records = recorded_seed(seed), bind(model, cohort)
    if model.varies:
        raise InputError(
            "the endings cannot be simulated for covariates that vary, since their readings stop "
            "when an episode does; check_stays tests the same clocks"
        )
    if not records.end_time.any():
        raise InputError("no episode has any length, so there are no endings to compare")
    rng, longest = np.random.default_rng(seed), float(records.end_time.max())
    copies = -(-check_count("simulations", simulations) // len(cohort))
    if (vague := records.ended_after < records.end_time).any():
        paths, end_time = (
            draw_paths(sample_paths, model, cohort.take(vague), 1, rng),
            records.end_time.copy(),
        )
        end_time[vague] = np.add.reduceat(paths.duration, paths.offsets[:-1])
        records = records._replace(end_time=end_time)
    synthetic = []
    for terms, entered, until in zip(
        tracked(records.terms, "simulating"),
        records.entry_time,
        records.observed_until,
        strict=True,
    ):
        p = model.parameters.at(terms, model.allowed)
        for _ in range(copies):
            state, duration, ended = draw_entrant_stays(model, p, entered, longest, until, rng)
            synthetic.append((duration.sum(), state[-1]) if ended else (longest, CENSORED))
    model_time, model_outcome = map(np.array, zip(*synthetic, strict=True))
    model_entry = np.repeat(records.entry_time, copies)
    entry = np.append(records.entry_time, model_entry)

    time = np.append(records.end_time, model_time)
    outcome = np.append(records.outcome, model_outcome)
    real = np.arange(len(time)) < len(cohort)
    # If the model is right, an ending is that of a real episode with their share of those at risk.
    share = at_risk(entry[real], time[real], time) / at_risk(entry, time, time)
    period = np.digitize(time, np.quantile(records.end_time, [1 / 3, 2 / 3]))
    groups = {}
    for name in model.outcomes:
        ends = outcome == model.states.index(name)
        groups[f"{name}, in all"] = ends
        groups |= {f"{name}, {when}": ends & (period == k) for k, when in enumerate(PERIODS)}
    groups = {name: member for name, member in groups.items() if member.any()}
    observed = np.array([real[member].sum() for member in groups.values()])
    pooled = np.array([member.sum() for member in groups.values()])
    chance = np.array([share[member].mean() for member in groups.values()])
    # The model's hazard, from the synthetic episodes alone, times the real time at risk.
    odds = at_risk(entry[real], time[real], model_time) / at_risk(
        model_entry, model_time, model_time
    )
    expected = np.array([odds[member[~real]].sum() for member in groups.values()])
    # The real endings, beside as many synthetic ones, that would make up a share so much larger.
    change = detectable_share(pooled, chance, false_alarm_rate / max(len(groups), 1))
    able = chance + change < 1
    excess = np.full(len(groups), np.inf)
    excess[able] = (pooled * change)[able] / (1 - chance - change)[able]

    grid, endings = np.linspace(0, longest, 101), np.flatnonzero(model.absorbing)
    curve = ("outcome", "time")
    tests = xr.Dataset(
        {
            "p_value": ("quantity", binomial_p_value(observed, pooled, chance)),
            "effect_size": ("quantity", (observed - expected) / len(cohort)),
            "detectable": ("quantity", excess / len(cohort)),
            "observed": ("quantity", observed),
            "expected": ("quantity", expected),
            "observed_incidence": (
                curve,
                incidence(time[real], outcome[real], endings, grid, entry[real]),
            ),
            "predicted_incidence": (
                curve,
                incidence(model_time, model_outcome, endings, grid, model_entry),
            ),
        },
        coords={
            "quantity": np.array(list(groups), object),
            "outcome": np.array(model.outcomes, object),
            "time": grid,
        },
        attrs={"effect_measure": "observed less expected endings, per episode"},
    )
    result = conclude(
        tests, check="endings", subject="the model", seed=seed, false_alarm_rate=false_alarm_rate
    )
    return remedies_for_endings(result, model)


def remedies_for_readings(result: xr.Dataset, model: HASMM, cohort: Cohort) -> xr.Dataset:
    """For a result whose quantities are the model's streams."""
    off = _off(result, model.streams)
    blocks = [block for own in model.blocks for block in own if set(block.streams) & set(off)]
    gaussian = {d for block in blocks if isinstance(block, GaussianProcess) for d in block.streams}
    logged = {name for name, transform in model.transforms.items() if transform.log}
    streams = [model.streams[d] for d in off if d in gaussian and model.streams[d] not in logged]
    positive = [name for name in streams if np.nanmin(cohort.column(name)) > 0]
    options = {
        'families="trajectory"': any(type(block) is GaussianProcess for block in blocks),
        "heavy_tails=True": any(map(_has_light_tails, blocks)),
        f"log={positive}": bool(positive),
    }
    return _advised(result, options)


def remedies_for_stays(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    """For a result whose quantities are the stays in the model's states."""
    off = _off(result, [f"stay in {state}" for state in model.states])
    others = {model.states[i]: _other_law(model.law_types[i]) for i in off}
    markov = any(model.laws()[i].values.get("shape") == 1 for i in off)
    options = {
        "leaving shape out of fixed": markov,
        'endings="instant"': bool(model.absorbing[off].any()),
        f"another law, as in stays={others}": True,
    }
    return _advised(result, options)


def remedies_for_endings(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    options = {
        'endings="instant"': bool((model.absorbing & model.timed).any()),
        'covariates with effects=["hazard"]': "hazard" not in model.effects,
        'another law, as in stays="weibull"': Weibull not in model.law_types,
    }
    return _advised(result, options)


def _off(result: xr.Dataset, names: Sequence[str]) -> Ints:
    """The positions among `names` of the quantities that failed."""
    failed = result.quantity[result.p_value <= result.attrs["false_alarm_rate"]]
    return np.flatnonzero(np.isin(names, failed))


def _has_light_tails(block: object) -> bool:
    if isinstance(block, Count):
        return not block.overdispersed
    heavy = isinstance(block, Trajectory) and block.heavy_tails
    return isinstance(block, GaussianProcess) and not heavy


def _other_law(law: type[StayLaw]) -> str:
    return "weibull" if law is LogNormal else "lognormal"


def _advised(result: xr.Dataset, options: dict[str, bool]) -> xr.Dataset:
    if result.attrs["verdict"] != "fail":
        return result
    named = "".join(f"{option}, " for option, applies in options.items() if applies)
    advice = f"in the fit, try {named}{'or ' * bool(named)}a larger n_states"
    return result.assign_attrs(reason=f"{result.attrs['reason']}; {advice}")
