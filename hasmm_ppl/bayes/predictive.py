"""Prior and posterior predictions: replicate cohorts, and credible bands for the risk."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np
import pymc as pm
import xarray as xr

from hasmm_ppl._arguments import check_count, check_probability, generator
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.bayes.distribution import cohort_variable
from hasmm_ppl.bayes.inference.graph import SAMPLE, draw_prior
from hasmm_ppl.bayes.likelihood import DEFAULT_TOL, models_of
from hasmm_ppl.bayes.replicates import replicate
from hasmm_ppl.bayes.result import (
    add_group,
    as_posterior,
    grouping_of,
    models_of_group,
    observed_cohort,
    observed_data,
    part_of,
    posterior_models,
    same_cohort,
    start_of,
)
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forecast.outlook import Forecasting, Outlook
from hasmm_ppl.exact.risk import resolve_horizon
from hasmm_ppl.exact.scoring import score
from hasmm_ppl.model import HASMM


def prior_models(
    model: pm.Model, draws: int, *, seed: Seed = None, group: str | None = None
) -> list[HASMM]:
    """HASMMs drawn from a PyMC model's prior.

    Parameters
    ----------
    model : pymc.Model
    draws : int
    seed : int or numpy.random.Generator, optional
    group : str, optional
        The group whose models to return, if there are groups.

    Raises
    ------
    InputError
        If the model has a ``pm.Potential``, or not exactly one `CohortDistribution`, or `group` is
        not one of its groups.
    """
    _, likelihood, _ = cohort_variable(model)
    position = likelihood.grouping.position(group)
    rows = _draw_prior(model, draws, generator(seed))[0]
    return models_of(likelihood.template, rows[:, position])


def _draw_prior(model: pm.Model, draws: int, rng: Any, *others: Any) -> list[np.ndarray]:
    """(draws, groups, size) packed parameters, and then the draws of the `others`."""
    if model.potentials:
        raise InputError("a prior with a pm.Potential in it cannot be simulated")
    return draw_prior([cohort_variable(model)[2], *others], check_count("draws", draws), rng)


def prior_predictive(model: pm.Model, draws: int = 20, *, seed: Seed = None) -> list[Cohort]:
    """Synthetic cohorts like the model's own, one for each draw of the prior.

    Raises
    ------
    InputError
        If the model has a ``pm.Potential``, or not exactly one `CohortDistribution`.
    """
    _, likelihood, _ = cohort_variable(model)
    rng = generator(seed)
    return list(_replicates(likelihood, _draw_prior(model, draws, rng)[0], rng))


def _replicates(
    likelihood: Any, drawn: Floats, rng: Any, held_out: bool = False
) -> Iterator[Cohort]:
    for rows in tracked(drawn, "draws"):
        models = models_of(likelihood.template, rows)
        yield replicate(models, likelihood.cohort, likelihood.group, rng, held_out=held_out)


def sample_prior(
    model: pm.Model,
    draws: int = 200,
    statistic: Callable[[Cohort], Any] | None = None,
    *,
    posterior: Any = None,
    seed: Seed = None,
) -> xr.DataTree:
    """ArviZ's groups `prior` and `prior_predictive`, as `pymc.sample_prior_predictive` gives them.

    Parameters
    ----------
    model : pymc.Model
    draws : int
    statistic : callable, optional
        As in `with_predictive`.
    posterior : xarray.DataTree, optional
        A posterior of this model. The result is then a copy of it with the new groups.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataTree
        Those groups, each with one chain, and the statistic of the cohort in `observed_data`.

    Raises
    ------
    InputError
        As `prior_predictive` and `with_predictive` do, or if the posterior has another statistic.
    """
    (variable, likelihood, _), rng = cohort_variable(model), generator(seed)
    tree = xr.DataTree() if posterior is None else as_posterior(posterior).copy()
    observed = observed_data(likelihood.cohort, likelihood.template)
    if posterior is not None and not same_cohort(observed_cohort(tree), observed):
        raise InputError("the posterior was drawn for another cohort than the model's")
    observed = _observed(observed, variable.name, likelihood.cohort, statistic)
    if "posterior_predictive" in tree and not observed.equals(part_of(tree, "observed_data")):
        raise InputError("the posterior's predictions use another statistic; give the same one")
    shown = [*model.free_RVs, *model.deterministics]
    rows, *values = _draw_prior(model, draws, rng, *shown)
    prior = xr.Dataset(coords={"chain": [0], "draw": np.arange(draws)})
    for each, value in zip(shown, values, strict=True):
        named = model.named_vars_to_dims.get(each.name) or [None] * each.ndim
        dims = [dim or f"{each.name}_dim_{axis}" for axis, dim in enumerate(named)]
        prior[each.name] = (*SAMPLE, *dims), value[None]
    prior = prior.assign_coords(
        {d: list(x) for d, x in model.coords.items() if x and d in prior.dims}
    )
    measured = [_measure(each, statistic) for each in _replicates(likelihood, rows, rng, True)]
    predicted = {variable.name: ((*SAMPLE, "episode"), np.array([measured]))}
    coords = {**{dim: prior[dim] for dim in SAMPLE}, "episode": observed["episode"].values}
    add_group(tree, "prior", prior)
    add_group(tree, "prior_predictive", xr.Dataset(predicted, coords))
    add_group(tree, "observed_data", observed)
    return tree


def _measure(cohort: Cohort, statistic: Callable[[Cohort], Any] | None) -> Floats:
    values = np.array(cohort.end_time if statistic is None else statistic(cohort), float)
    if values.shape != (len(cohort),) or not np.isfinite(values).all():
        raise InputError(
            "the statistic must give one finite number for each episode, even for one with no "
            "observations"
        )
    return values


def _observed(arrays: xr.Dataset, name: Any, cohort: Cohort, statistic: Any) -> xr.Dataset:
    """The statistic as the only variable, with the cohort's `arrays` as coordinates."""
    return arrays.set_coords(list(arrays)).assign({name: ("episode", _measure(cohort, statistic))})


def posterior_predictive(
    tree: Any, cohort: Cohort, draws: int = 20, *, seed: Seed = None
) -> list[Cohort]:
    """Synthetic cohorts like this one, one for each of `draws` evenly spaced posterior draws.

    Each has the cohort's ids, covariates, groups and entry times. It has similar right censoring
    and interval censoring and, unless measurement is informative, the same visits.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    cohort : Cohort
    draws : int
        The number of cohorts, up to the number of posterior draws.
    seed : int or numpy.random.Generator, optional

    Raises
    ------
    InputError
        If the cohort is empty, or has a new group and the hierarchy is not `build_model`'s.
    """
    rng, (group, drawn) = generator(seed), _draw_posterior(tree, cohort, draws)
    return [replicate(models, cohort, group, rng) for models in tracked(drawn, "draws")]


def with_predictive(
    tree: Any,
    cohort: Cohort,
    statistic: Callable[[Cohort], Any] | None = None,
    *,
    seed: Seed = None,
) -> xr.DataTree:
    """A copy of a posterior with a `posterior_predictive` group, for ArviZ's plots and LOO-PIT.

    ArviZ compares arrays, so each episode is reduced to one statistic. A cohort is simulated for
    every draw. To save time, thin first: `tree.isel(draw=slice(None, None, 10))`.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    cohort : Cohort
        The cohort that it was drawn for.
    statistic : callable, optional
        A function of a cohort that gives a finite number for each episode. The default is its
        `end_time`.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataTree
        The statistic is the only variable of `posterior_predictive` and of `observed_data`, under
        the name that `log_likelihood` uses. The cohort stays in `observed_data`, as coordinates.

    Raises
    ------
    InputError
        If the cohort is different, or the statistic is not one finite number for each episode.
    """
    tree, rng = as_posterior(tree).copy(), generator(seed)
    [(name, log_likelihood)] = part_of(tree, "log_likelihood").items()
    group, drawn = _draw_posterior(tree, cohort, log_likelihood[..., 0].size)
    observed = observed_cohort(tree)
    if not same_cohort(observed, observed_data(cohort, start_of(tree))):
        raise InputError("this is not the cohort that the posterior was drawn for")
    observed = _observed(observed, name, cohort, statistic)
    if "prior_predictive" in tree and not observed.equals(part_of(tree, "observed_data")):
        raise InputError("the prior's predictions use another statistic; give the same one")
    values = [
        _measure(replicate(models, cohort, group, rng, held_out=True), statistic)
        for models in tracked(drawn, "draws")
    ]
    predicted = {name: ((*SAMPLE, "episode"), np.reshape(values, log_likelihood.shape))}
    add_group(tree, "observed_data", observed)
    add_group(tree, "posterior_predictive", xr.Dataset(predicted, log_likelihood.coords))
    return tree


def _draw_posterior(tree: Any, cohort: Cohort, draws: int) -> tuple[Ints, list[Any]]:
    """Each episode's position among the cohort's groups, and each draw's model of each group."""
    tree = as_posterior(tree, densities=False)
    grouping = grouping_of(tree)
    if not isinstance(cohort, Cohort) or not len(cohort):
        raise InputError("expected a Cohort with at least one episode")
    if grouping.pooling is None:
        grouping.index(cohort)  # Only shifts that `build_model` declared can be drawn again.
    present, group = np.unique(grouping.labels(cohort), return_inverse=True)
    models = (models_of_group(tree, draws, name) for name in present.tolist())
    return group, list(zip(*models, strict=True))


def models_for(answer: Callable[[HASMM], Any], tree: Any, draws: int, group: Any) -> list[HASMM]:
    """`posterior_models`. No group need be named if all groups give the same answer."""
    tree = as_posterior(tree, densities=False)
    if group is None and (grouping := grouping_of(tree)).name is not None:
        each = ([*map(answer, models_of_group(tree, 2, name))] for name in grouping.levels)
        first = np.array(next(each), float)
        if all(np.allclose(other, first, 1e-7, 0, equal_nan=True) for other in each):
            group = grouping.levels[0]
    return posterior_models(tree, draws, group=group)


def risk_bands(
    tree: Any,
    cohort: Cohort,
    *,
    horizon: float | None = None,
    draws: int = 100,
    probability: float = 0.9,
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.Dataset:
    """At each observation, the posterior mean `risk` and its credible band, `lower` to `upper`.

    Each draw scores the episodes as `forward_filter` does, from their past alone, with the
    parameters of each one's group. Shifts are drawn for a group that the posterior has not seen.

    Parameters
    ----------
    tree : xarray.DataTree
        A posterior.
    cohort : Cohort
    horizon : float, optional
        As for `forward_filter`.
    draws : int
        At most this many draws are used, evenly spaced.
    probability : float
        The posterior mass within the band.
    tol : float
        The absolute error allowed in each draw's risk.
    workers : int, optional
        The number of threads. By default, the cores that the process may use.
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`. Every draw has the
        same random numbers, so the band reflects the parameters and not simulation error.

    Returns
    -------
    xarray.Dataset
        The three variables are over `observation`, which has the coordinates `episode` and `time`.
        A forecast adds `error`, the mean of the draws' standard errors.

    Raises
    ------
    InputError
        As `forward_filter` and `posterior_predictive` do.
    """
    check_probability("probability", probability)
    group, drawn = _draw_posterior(tree, cohort, draws)
    episode = cohort.episode_of_observation
    model, (risk, error) = drawn[0][0], np.empty((2, len(drawn), cohort.n_observations))
    if model.adverse is None:
        raise InputError("the model has no absorbing state, and so no risk")
    outlook = Outlook.of(model, **forecasting)
    forecasting["seed"] = outlook.seed
    scored = partial(score, tol=tol, horizon=horizon, workers=workers, **forecasting)
    for g in np.unique(group):
        part, rows = cohort.take(group == g), group[episode] == g
        for k, models in enumerate(tracked(drawn, "draws")):
            _, risk[k, rows], error[k, rows] = scored(models[g], part)
    lower, upper = np.quantile(risk, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    bands = {"risk": risk.mean(axis=0), "lower": lower, "upper": upper}
    bands |= {"error": error.mean(axis=0)} if outlook.forecasts else {}
    about: dict[str, Any] = {"adverse": model.adverse, "horizon": resolve_horizon(model, horizon)}
    about |= outlook.about(model)
    return xr.Dataset(
        {name: ("observation", values, about) for name, values in bands.items()},
        {
            "episode": ("observation", cohort.episodes[episode]),
            "time": ("observation", cohort.times),
        },
        about | {"probability": probability, "draws": len(drawn)},
    )
