"""The filter and the risk at every observation, and the smoother, each refined to within `tol`."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.exact.cases import Cases
from hasmm_ppl.exact.engine import (
    EpisodeRunner,
    check_lengths,
    check_possible,
    each_episode,
    impossible,
    piloted,
    split_for,
)
from hasmm_ppl.exact.forecast.outlook import STANDARD_ERROR, Forecasting, Outlook
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.exact.markov import MarkovFilter, is_markov
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FINEST_LEVEL,
    FIRST_CHECKED_LEVEL,
    check_accuracy,
    check_tol,
    finished,
    with_rounding,
)
from hasmm_ppl.exact.risk import Risk, resolve_horizon
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import xarray as xr


class Scores(NamedTuple):
    state_probability: Floats
    """(n, N) given the data so far, and given that the episode has not ended."""
    risk: Floats
    """(n,) the probability of the adverse outcome. It is NaN if no state is absorbing."""
    error: Floats
    """(n,) the largest estimated error among those. For a forecast risk it is a standard error."""


def forward_filter(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    horizon: float | None = None,
    *,
    future: str | None = None,
    visits: Any = None,
    standard_error: float = STANDARD_ERROR,
    seed: Seed = 0,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.Dataset":
    """State probabilities and risk at each observation, given only the data up to that time.

    Both are conditional on the episode not having ended. If a varying covariate is also one of the
    model's streams, risk is an average over simulated futures in which it is measured again. Any
    other varying covariate is carried forward from its latest value, including that of the row
    itself. Cuts and a growing age are followed into the future.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    tol : float
        The absolute error allowed in each probability.
    horizon : float, optional
        Risk is the probability of the adverse outcome within this time. The default is the horizon
        that the model was trained for. Without one, or with `math.inf`, there is no time limit.
    future : {"forecast", "held"}, optional
        Whether to forecast the varying covariates that are streams, or to carry them forward too,
        which needs no simulation. They are forecast unless the model was trained for prognosis.
    visits : float or array_like, optional
        Planned visits, which replace those at the model's rate of measurement. Give their times
        since the episode's start, or one number for a regular interval from the latest measurement.
    standard_error : float
        The Monte Carlo error allowed in a forecast risk.
    seed : int or numpy.random.Generator
        The seed for forecasts. With the same integer, the same history always has the same risk.
    workers : int, optional
        The number of threads. The default is the number of cores that the process may use.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the work in place of the threads. Results depend on neither this nor `workers`.

    Returns
    -------
    xarray.Dataset
        `state_probability` over `observation` and `state`; `risk` and the estimated `error` over
        `observation`, which has the coordinates `episode` and `time`. In a forecast, `error` is the
        risk's standard error. A model with no absorbing state gives no `risk`.

    Raises
    ------
    InputError
        If the cohort does not match the model, an episode is too long or is impossible under the
        model, or a forecast has neither a rate of measurement nor `visits`.

    Warns
    -----
    AccuracyWarning
        If an estimated error is above `tol`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> scores = hp.forward_filter(model, hp.simulate(model, 3, seed=1).cohort, horizon=5)
    >>> scores.state_probability.dims, scores.risk.adverse
    (('observation', 'state'), 'deteriorated')
    """
    horizon = resolve_horizon(model, horizon) if isinstance(model, HASMM) else horizon
    ahead = Forecasting(future=future, visits=visits, standard_error=standard_error, seed=seed)
    scores = score(
        model, cohort, tol=tol, horizon=horizon, workers=workers, executor=executor, **ahead
    )
    about = Outlook.of(model, future, visits).about(model)
    dataset = filter_dataset(model, cohort, scores.state_probability).assign_attrs(about)
    if model.adverse is not None:
        dataset = with_risk(dataset, scores.risk, resolve_horizon(model, horizon))
    return dataset.assign(error=("observation", scores.error)).assign_attrs(tol=tol)


def score(
    model: HASMM,
    cohort: Cohort,
    *,
    tol: float = DEFAULT_TOL,
    horizon: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    **forecasting: Unpack[Forecasting],
) -> Scores:
    """`forward_filter` as plain arrays."""
    records = bind(model, cohort, outcomes=False)
    last_time = np.zeros(len(cohort))
    np.maximum.at(last_time, cohort.episode_of_observation, cohort.times)
    records = records.rows_until(last_time)
    check_lengths(model, records, cohort.episodes, last_time)
    outlook, horizon = Outlook.of(model, **forecasting), resolve_horizon(model, horizon)
    with Shards(split_for(model, records), executor, workers) as shards:
        exact, tol = Risk(0.0 if outlook.forecasts else horizon), check_tol(tol)
        rows = with_rounding(lambda m: np.vstack(shards.map(exact.score, m, tol)), model, tol)
        rows = _checked(rows[~records.added], cohort, tol)
        if model.adverse is None:
            rows[:, -2] = np.nan
        elif outlook.forecasts:
            risk, error = np.vstack(shards.map(outlook.risk, model, horizon)).T
            rows[:, -2:] = np.column_stack([risk, np.maximum(rows[:, -1], error)])
    return Scores(as_probabilities(rows[:, :-2]), np.clip(rows[:, -2], 0, 1), rows[:, -1].copy())


def smooth(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.Dataset":
    """State probabilities at each observation, given all of the episode's data and its ending.

    Parameters
    ----------
    model, cohort, tol, workers, executor
        As in `forward_filter`.

    Returns
    -------
    xarray.Dataset
        `state_probability` over `observation` and `state`, and the estimated `error`.

    Raises
    ------
    InputError
        If the cohort does not match the model, or an episode is too long or is impossible.

    Warns
    -----
    AccuracyWarning
        If an estimated error is above `tol`.
    """
    records, tol = bind(model, cohort, open_ended=True), check_tol(tol)
    check_lengths(model, records, cohort.episodes)
    unobserved = np.diff(cohort.offsets) == 0  # These have no row in which a failure would show.
    values, _ = episode_log_likelihoods(model, records.take(unobserved), tol, workers)
    check_possible(values, cohort.episodes[unobserved])
    cases = Cases.of(model, records, tol, workers)
    with Shards(split_for(model, cases.records), executor, workers) as shards:
        rows = with_rounding(lambda m: np.vstack(shards.map(_smooth_shard, m, tol)), model, tol)
    ended = np.eye(model.n_states, model.n_states + 1)[cases.records.outcome]
    by_case, case, row = cases.padded(rows, ended)
    rows = np.zeros((len(records.times), model.n_states + 1))
    np.add.at(rows, row, cases.share[case, None] * by_case)
    rows = _checked(rows[~records.added], cohort, tol)
    dataset = filter_dataset(model, cohort, as_probabilities(rows[:, :-1]))
    return dataset.assign(error=("observation", rows[:, -1])).assign_attrs(tol=tol)


def filter_dataset(model: HASMM, cohort: Cohort, state_probability: Floats) -> "xr.Dataset":
    import xarray as xr

    return xr.Dataset(
        {"state_probability": (("observation", "state"), state_probability)},
        coords={
            "state": list(model.states),
            "episode": ("observation", cohort.episodes[cohort.episode_of_observation]),
            "time": ("observation", np.array(cohort.times)),
        },
        attrs={} if model.adverse is None else {"adverse": model.adverse},
    )


def with_risk(dataset: "xr.Dataset", risk: Floats, horizon: float) -> "xr.Dataset":
    """Add the risk, with a copy of the dataset's attributes for when it is used alone."""
    labelled = dataset.assign_attrs(horizon=horizon)
    return labelled.assign(risk=("observation", risk, dict(labelled.attrs)))


def as_probabilities(values: Floats) -> Floats:
    """Clip and normalise, since quadrature can undershoot 0 by less than its reported error."""
    positive = np.maximum(values, 0)
    return positive / positive.sum(axis=-1, keepdims=True)


def _checked(rows: Floats, cohort: Cohort, tol: float) -> Floats:
    """Refuse impossible episodes, whose rows end in their log-likelihood, and check the errors."""
    episodes = cohort.episodes[cohort.episode_of_observation]
    for row in np.flatnonzero(~np.isfinite(rows[:, :-1]).all(axis=1))[:1]:
        raise impossible(episodes[row], rows[row, -1])
    check_accuracy(rows[:, -1], tol, episodes)
    return rows


def _smooth_shard(records: Records, model: HASMM, tol: float) -> Floats:
    pieces = Pieces.of(records)
    if is_markov(model):
        run = MarkovFilter.of(model, pieces.records)
        return run.with_errors(run.smoothed())[pieces.rows]
    runners = piloted(each_episode(model, pieces.records, tol))
    rows = [_smooth(runner, tol) for runner in runners]
    return np.concatenate([np.empty((0, model.n_states + 1)), *rows])[pieces.rows]


def _smooth(runner: EpisodeRunner, tol: float) -> Floats:
    rows = np.full((len(runner.times), runner.engine.model.n_states + 1), np.nan)
    for level in range(FIRST_CHECKED_LEVEL - 1, FINEST_LEVEL + 1):
        run = runner.whole(level)
        value = runner.log_likelihood(run)
        if value == -np.inf or not np.isfinite(run.shifts).all():
            rows[:, :-1], rows[:, -1] = np.nan, value
            break
        posterior = run.posterior()
        rows[:, -1] = np.abs(posterior - rows[:, :-1]).max(axis=1)
        rows[:, :-1] = posterior
        if finished(rows[:, -1], tol).all():
            break
    return rows
