"""Checks of inference about parameters: calibration of a posterior, and coverage of intervals.

Simulation-based calibration draws parameters from the prior, simulates a cohort from them, and
samples the posterior. If the sampler is correct, the rank of the true value among the posterior
draws is uniform, for any function of the parameters and the data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_count, check_probability, require
from hasmm_ppl._types import Seed
from hasmm_ppl.checks.design import Design, generative
from hasmm_ppl.checks.driver import (
    Check,
    Running,
    failed_replication,
    one_replication,
    seed_from,
    successful,
)
from hasmm_ppl.checks.statistics import (
    binomial_tests,
    longest_autocorrelation_time,
    quantity_table,
    rank_among,
    stored_rank_tests,
)
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import log_likelihood
from hasmm_ppl.learning.quantities import named_quantities
from hasmm_ppl.model import HASMM

ParameterSampler: TypeAlias = Callable[..., Sequence[HASMM] | xr.DataTree]
ParameterQuantities: TypeAlias = Callable[[HASMM, Cohort], Mapping[str, float]]

LENGTHENINGS = (1, 2, 4, 8)
MAX_SHORT_SHARE = 0.05


def parameter_quantities(model: HASMM, cohort: Cohort) -> dict[str, float]:
    """The quantities that `Fit.intervals` reports and the log-likelihood.

    The log-likelihood exposes a sampler that ignores the data.

    Returns
    -------
    dict of float
        The value of each quantity, by name.
    """
    total = float(log_likelihood(model, cohort, tol=1e-2, workers=1).sum())
    return {**named_quantities(model), "log-likelihood": total}


def calibrate_parameters(
    sampler: ParameterSampler,
    prior: Callable[..., Sequence[HASMM]],
    *,
    episodes: int,
    replications: int = 200,
    draws: int = 19,
    chain_length: int = 100,
    design: Design | None = None,
    quantities: ParameterQuantities = parameter_quantities,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test a sampler of parameters by simulation-based calibration.

    Each replication draws a model from the prior, simulates a cohort from it, and ranks it among
    the posterior draws. Fits that diverge or have too few effective draws are ranked like the rest.
    The result counts them, and also the fits that raise an exception.

    Parameters
    ----------
    sampler : callable
        ``sampler(cohort, draws=, seed=)`` returns one chain: a list of models, or a
        posterior from `bayes.sample`.
    prior : callable
        ``prior(count, seed=)`` returns a list of `count` models drawn from the prior.
    episodes, replications : int
        The size of each synthetic cohort, and the number of cohorts.
    draws, chain_length : int
        The sampler is asked for `chain_length` draws, and for up to 8 times as many until every
        parameter has `draws` effective ones; the chain is then thinned to `draws`.
    quantities : callable
        The quantities to rank, from a function like `parameter_quantities`.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result, with each `rank` over `replication` and `quantity`.

    Raises
    ------
    InputError
        If `chain_length` is below `draws` or 10, or the prior returns too few or too many models.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian Inference Algorithms
    with Simulation-Based Calibration", arXiv:1804.06788.
    """
    check = Check("parameter calibration", sampler, seed, false_alarm_rate, **running)
    check_count("episodes", episodes)
    check_count("chain_length", chain_length, minimum=max(check_count("draws", draws), 10))
    # One more draw of the prior sets the design, which must not depend on any truth.
    like, *truths = prior(check_count("replications", replications) + 1, seed=check.seed)
    if len(truths) != replications:
        raise InputError(f"the prior gave {len(truths) + 1} models, not {replications + 1}")
    batch = _PosteriorRanks(
        sampler, truths, like, design or Design(), quantities, episodes, draws, chain_length
    )
    settings = {"check": "parameters", "episodes": episodes, "draws": [draws, chain_length]}
    runs = check.replicate(batch, replications, settings)
    if "rank" not in runs:  # Every fit failed.
        return check.conclude(
            stored_rank_tests(runs, draws, false_alarm_rate), runs, episodes=episodes
        )

    runs = runs.isel(quantity=(runs.varies == 1).any("replication"))
    tests = stored_rank_tests(runs, draws, false_alarm_rate)
    tests = tests.merge(runs.drop_vars(["rank", "varies", "failure", "quantity"]))
    short = int((runs.effective_draws < draws).sum())
    tests.attrs |= {"short_fits": short, "divergent_fits": int((runs.divergences > 0).sum())}
    doubts = []
    if short > MAX_SHORT_SHARE * replications:
        doubts.append(f"{short} of {replications} fits have fewer than {draws} effective draws")
    return check.conclude(tests, runs, doubts=doubts, episodes=episodes)


def calibrate_bayes(
    pymc_model: Any,
    *,
    route: str = "marginal",
    tune: int = 100,
    chains: int = 1,
    target_accept: float = 0.8,
    mode: str | None = None,
    prior: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Run `calibrate_parameters` on `bayes.sample`, with the prior of a PyMC model.

    The model is compiled once, and the cohort that it was built on is not used. Exchangeable states
    can switch labels, so give each state its own prior, or use quantities that ignore labels.

    Parameters
    ----------
    pymc_model : pymc.Model
    route, tune, chains, target_accept
        As in `bayes.sample`. Several chains are pooled. With a `chain_length` of 50 or more they
        start in any other modes that are found, and each fit's `modes` and `r_hat` are kept.
    mode : str, optional
        As in `bayes.Sampler`. "FAST_RUN" repays its compilation over some twenty replications.
    prior : pymc.Model, optional
        The model from which the true parameters are drawn; by default `pymc_model`. Give one to
        test a reparametrisation, or a model with a ``pm.Potential``, against its intended prior.
    **options
        Arguments of `calibrate_parameters`, which needs `episodes`.

    Returns
    -------
    xarray.Dataset
        The check's result, with a rank test for each quantity.
    """
    require("pymc", "bayes")
    from hasmm_ppl import bayes

    plan: dict[str, Any] = {"tune": tune, "chains": chains, "target_accept": target_accept}
    quiet: dict[str, Any] = {"workers": 1, "progress": False, "diagnose": chains > 1}
    sampler = partial(bayes.Sampler(pymc_model, mode).sample, route=route, **plan, **quiet)
    truths = partial(bayes.prior_models, pymc_model if prior is None else prior)
    result = calibrate_parameters(sampler, truths, **options)
    return result.assign_attrs(subject=f"hasmm_ppl.bayes.sample, route {route}", **plan)


@dataclass(frozen=True)
class _PosteriorRanks:
    sampler: ParameterSampler
    truths: Sequence[HASMM]
    like: HASMM
    design: Design
    quantities: ParameterQuantities
    episodes: int
    draws: int
    chain_length: int

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        truth = self.truths[positions[0]]
        try:
            cohort = self.design.simulate(truth, self.episodes, rng, like=self.like).cohort
            chain, summary = self._long_enough_chain(cohort, rng)
            thinned = chain[:: -(len(chain) // self.draws)][: self.draws]
            rows = [dict(self.quantities(model, cohort)) for model in (truth, *thinned)]
            values = np.array([[row[name] for row in rows] for name in rows[0]], float)
            if np.isnan(values).any():
                raise InputError("a quantity is NaN")
        except Exception as error:
            return failed_replication(error)
        varies = ~np.isclose(values, values[:, :1], rtol=1e-9, atol=1e-12).all(axis=1)
        rank = rank_among(values[:, 0], values[:, 1:], rng)
        return one_replication(list(rows[0]), rank=rank, varies=varies, **summary)

    def _long_enough_chain(
        self, cohort: Cohort, rng: np.random.Generator
    ) -> tuple[list[HASMM], dict[str, float]]:
        for factor in LENGTHENINGS:
            length, summary = factor * self.chain_length, {"divergences": 0.0}
            answer = self.sampler(cohort, draws=length, seed=seed_from(rng))
            if isinstance(answer, xr.DataTree):
                from hasmm_ppl.bayes import posterior_models

                if answer.attrs.get("stopped") == "interrupted":
                    raise KeyboardInterrupt
                drawn, summary = posterior_models(answer), _convergence(answer)
            else:
                drawn = list(answer)
            if len(drawn) < length:
                raise InputError(f"the sampler returned {len(drawn)} draws, not {length}")
            flat = np.array([m.parameters.flatten() for m in drawn])
            moving = np.ptp(flat, axis=0) > 0
            tau = longest_autocorrelation_time(flat.T[moving]) if moving.any() else len(drawn)
            if len(drawn) / tau >= self.draws:
                break
        return drawn, {"effective_draws": len(drawn) / tau, "chain_length": len(drawn)} | summary


def _convergence(tree: xr.DataTree) -> dict[str, float]:
    summary = {"divergences": float(np.sum(tree["sample_stats"].dataset.get("diverging", 0)))}
    if tree["posterior"].sizes["chain"] > 1:
        diagnostics = tree["diagnostics"].dataset if "diagnostics" in tree else {}
        summary["r_hat"] = float(np.max(diagnostics.get("r_hat", np.nan)))
        summary["modes"] = tree.attrs.get("modes", 1)
    return summary


def check_coverage(
    fit: Callable[..., Any],
    model: HASMM,
    *,
    episodes: int,
    replications: int = 200,
    level: float = 0.95,
    design: Design | None = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test whether a fit's intervals contain the model's values as often as they should.

    A fit that has not converged is counted, and its intervals are judged like the rest. An interval
    with a NaN limit counts as a miss. Quantities that the fit fixes are left out.

    Parameters
    ----------
    fit : callable
        ``fit(cohort, seed=).intervals(level)`` returns the intervals. The fitted states must have
        the same names as the model's, as they do with ``start=model``.
    model : HASMM
        The model from which the cohorts are simulated.
    episodes, replications : int
        The size of each synthetic cohort, and the number of cohorts.
    level : float
        The nominal level of the intervals.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result, with the `coverage` of each `quantity`.
    """
    check = Check("coverage of intervals", fit, seed, false_alarm_rate, **running)
    check_count("episodes", episodes)
    check_probability("level", level)
    batch = _Intervals(fit, generative(model), design or Design(), episodes, level)
    settings = {"check": "coverage", "episodes": episodes, "level": level}
    runs = check.replicate(batch, replications, settings)

    measure = "coverage minus the nominal level"
    tests = quantity_table([], measure, p_value=[], effect_size=[])
    if "covers" in runs:
        fits = successful(runs)
        fits = fits.isel(quantity=(fits.estimated == 1).any("replication"))
        covered = fits.covers.values.sum(axis=0)
        count = np.full(len(covered), fits.sizes["replication"])
        names = list(fits.quantity.values)
        tests = binomial_tests(names, measure, covered, count, level, false_alarm_rate)
        tests["coverage"] = "quantity", covered / count
        tests.attrs["unconverged_fits"] = int((fits.converged == 0).sum())
    return check.conclude(tests, runs, episodes=episodes, level=level)


@dataclass(frozen=True)
class _Intervals:
    fit: Callable[..., Any]
    model: HASMM
    design: Design
    episodes: int
    level: float

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        cohort = self.design.simulate(self.model, self.episodes, rng).cohort
        truth = named_quantities(self.model)
        try:
            fit = self.fit(cohort, seed=seed_from(rng))
            intervals = fit.intervals(self.level)
        except Exception as error:
            return failed_replication(error)
        lower, upper = (intervals[bound].reindex(truth.index) for bound in ("lower", "upper"))
        estimated = truth.index.isin(intervals.index) & (lower != upper)
        return one_replication(
            list(truth.index),
            covers=truth.between(lower, upper),
            estimated=estimated,
            converged=getattr(fit, "converged", True),
        )
