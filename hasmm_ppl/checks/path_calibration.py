"""Two checks of a path sampler on simulated episodes, whose true paths are known.

Simulation-based calibration: if (path, data) is simulated from the model and the sampler draws from
p(path | data), the true path is exchangeable with the draws. So the rank of any function of path
and data is uniform.

Geweke's test: drawing the path given the data, and then the measurements given the path, leaves
p(path, data) invariant, while an error in the first step builds up over the sweeps. No sweep can
change an episode's length, so one long chain would not mix. Instead, many short chains start from
the joint distribution, so that they need no burn-in and no effective sample size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr
from scipy.stats import norm, rankdata

from hasmm_ppl._arguments import check_count
from hasmm_ppl._names import match
from hasmm_ppl._types import Bools, Seed
from hasmm_ppl.checks.design import Design, generative
from hasmm_ppl.checks.driver import (
    Check,
    Running,
    failed_replication,
    join_replications,
    replication_table,
)
from hasmm_ppl.checks.quantities import (
    PathQuantities,
    PathSampler,
    call_sampler,
    draw_paths,
    evaluate,
    first_exit,
    flaw_of,
    impossible_paths,
    path_quantities,
    select_paths,
)
from hasmm_ppl.checks.statistics import (
    autocorrelation_time,
    detectable_mean,
    quantity_table,
    rank_among,
    stored_rank_tests,
)
from hasmm_ppl.data import Cohort, Paths, Simulation
from hasmm_ppl.data.records import as_data, bind
from hasmm_ppl.data.simulation import draw_row, draw_values, needs_row_by_row
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model import HASMM

BATCH_SIZE, CHAINS_PER_BATCH = 250, 100
PILOT_EPISODES, PILOT_DRAWS, MAX_THINNING = 10, 600, 30


def calibrate_paths(
    sampler: PathSampler,
    model: HASMM,
    *,
    replications: int = 2000,
    draws: int = 19,
    thin: int | None = None,
    design: Design | None = None,
    quantities: PathQuantities = path_quantities,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test a path sampler by simulation-based calibration.

    The true path of each simulated episode is ranked among the sampler's draws, and the ranks are
    tested for uniformity. An episode on which the sampler raises an exception is counted as a
    failed replication. An impossible path fails the check outright.

    Parameters
    ----------
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`. An importance sampler returns
        independent `Paths` and their (episodes, draws) log weights. Those are resampled, from a
        pool with 20 effective draws for each draw that is needed.
    model : HASMM
    replications : int
        The number of episodes.
    draws, thin : int
        The sampler is asked for ``draws * thin`` paths of each episode. By default `thin` is the
        autocorrelation time in a pilot run: 1 for independent draws, and at most 30.
    design : Design, optional
        How the synthetic episodes are observed.
    quantities : callable
        The quantities to rank, from a function like `path_quantities`.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        If nothing is wrong, the check fails with at most this probability.
    **running
        `workers` (threads), `executor`, `checkpoint` (a file to resume from) and `progress`. None
        of them changes the result.

    Returns
    -------
    xarray.Dataset
        The check's result, with each `rank` over `replication` and `quantity`. The `ecdf` of the
        ranks and its band, `lower` to `upper`, are over `quantity` and `fraction`.

    References
    ----------
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian Inference Algorithms
    with Simulation-Based Calibration", arXiv:1804.06788.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model, faulty = hp.checks.example_model(), hp.checks.PLANTED_FAULTS["observations ignored"]
    >>> hp.checks.calibrate_paths(faulty, model, replications=100, thin=1, seed=1).verdict
    'fail'
    """
    check = Check("path calibration", sampler, seed, false_alarm_rate, **running)
    check_count("replications", replications)
    check_count("draws", draws)
    model, design, doubts = generative(model), design or Design(), []
    if thin is None:
        thin = _thinning(sampler, model, design, quantities, check.generator())
        if thin > MAX_THINNING:
            doubts.append(
                f"the draws need thinning by {thin} or more, but the limit is {MAX_THINNING}"
            )
            thin = MAX_THINNING
    batch = PathRanks(sampler, model, design, quantities, draws, check_count("thin", thin))
    settings = {"check": "paths", "draws": draws, "thin": thin}
    runs = check.replicate(batch, replications, settings, batch_size=BATCH_SIZE)
    return batch.judge(check, runs, doubts)


@dataclass(frozen=True)
class PathRanks:
    """A batch of path calibration, and the verdict on all batches."""

    sampler: PathSampler
    model: HASMM
    design: Design
    quantities: PathQuantities
    draws: int
    thin: int

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        return self.rank(self.design.simulate(self.model, len(positions), rng), rng)

    def rank(self, simulation: Simulation, rng: np.random.Generator) -> xr.Dataset:
        """Rank each true path. If the sampler raises, bisect to find the episodes that cause it."""
        model, cohort = self.model, simulation.cohort
        try:
            paths = draw_paths(self.sampler, model, cohort, self.draws * self.thin, rng)
        except Exception as error:
            if len(cohort) == 1:
                return failed_replication(error)
            halves = np.array_split(np.arange(len(cohort)), 2)
            parts = [Simulation(cohort.take(h), select_paths(simulation.paths, h)) for h in halves]
            return join_replications([self.rank(part, rng) for part in parts])
        paths = select_paths(paths, draws=slice(self.thin - 1, None, self.thin))
        truth = evaluate(self.quantities, model, cohort, simulation.paths)
        drawn = evaluate(self.quantities, model, cohort, paths)
        ranks = [rank_among(truth[name][:, 0], drawn[name], rng) for name in truth]
        density = drawn.get("complete-data density")
        if density is None:
            density = complete_log_density(model, bind(model, cohort), paths)
        impossible = impossible_paths(cohort, paths, density)
        table = replication_table(
            list(truth), rank=np.array(ranks, float).T, impossible=impossible.sum(1, dtype=float)
        )
        if impossible.any():
            table["flaw"] = "replication", flaw_of(model, cohort, paths, impossible)
        return table

    def judge(self, check: Check, runs: xr.Dataset, doubts: Sequence[str] = ()) -> xr.Dataset:
        impossible = int(runs.impossible.sum()) if "impossible" in runs else 0
        tests = stored_rank_tests(runs, self.draws, check.false_alarm_rate)
        tests = tests.assign_attrs(thinning=self.thin, impossible_paths=impossible)
        flaws = runs.get("flaw", ())
        return check.conclude(tests, runs, impossible=impossible, flaws=flaws, doubts=doubts)


def _thinning(
    sampler: PathSampler,
    model: HASMM,
    design: Design,
    quantities: PathQuantities,
    rng: np.random.Generator,
) -> int:
    """The longest autocorrelation time of any quantity, averaged over a few pilot episodes."""
    cohort, times, errors = design.simulate(model, PILOT_EPISODES, rng).cohort, [], []
    for episode in (cohort.take([e]) for e in range(len(cohort))):
        try:
            paths, weight = call_sampler(sampler, model, episode, PILOT_DRAWS, rng)
        except Exception as error:
            errors.append(error)
            continue
        if weight is not None:
            return 1
        values = np.vstack(list(evaluate(quantities, model, episode, paths).values()))
        times.append(autocorrelation_time(values.astype(np.float32)))
    if not times:
        raise errors[0]
    mean = np.nansum(times, axis=0) / np.maximum((~np.isnan(times)).sum(axis=0), 1)
    # For independent draws the estimate is about 1.1.
    return max(1, math.ceil(mean.max() - 0.4))


def geweke_test(
    sampler: PathSampler,
    model: HASMM,
    *,
    chains: int = 500,
    sweeps: int = 5,
    gibbs: bool = False,
    design: Design | None = None,
    quantities: PathQuantities = path_quantities,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Run Geweke's joint-distribution test on a path sampler or a Gibbs step.

    Each chain alternates between drawing the path and redrawing the measurements, and the test is
    whether any quantity drifts. With d the change in a quantity's pooled rank over one chain, the
    statistic is sum(d) / sqrt(sum(d^2)), which is asymptotically normal.

    Parameters
    ----------
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    model : HASMM
    chains : int
        The number of chains, at least 50. Each has one synthetic episode.
    sweeps : int
        The number of times that each chain draws its path.
    gibbs : bool
        Whether the sampler also gets the current paths as ``start=``. It then need only leave the
        posterior invariant.
    quantities : callable
        The quantities to test, from a function like `path_quantities`.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result, with the statistic `z` of each `quantity`.

    References
    ----------
    Geweke (2004), "Getting It Right: Joint Distribution Tests of Posterior Simulators", Journal of
    the American Statistical Association 99.
    """
    check = Check("Geweke test", sampler, seed, false_alarm_rate, **running)
    check_count("chains", chains, minimum=50)
    check_count("sweeps", sweeps)
    batch = _Chains(sampler, generative(model), design or Design(), quantities, sweeps, gibbs)
    settings = {"check": "geweke", "sweeps": sweeps, "gibbs": bool(gibbs)}
    runs = check.replicate(batch, chains, settings, batch_size=CHAINS_PER_BATCH)

    # Single precision merges the values that differ by rounding alone.
    pooled = np.vstack([runs.start.values, runs.end.values]).astype(np.float32)
    start, end = np.split(rankdata(pooled, axis=0) / len(pooled), 2)
    change = end - start
    spread = np.sqrt((change**2).sum(axis=0))
    z = change.sum(axis=0) / np.where(spread > 0, spread, 1.0)
    error, level = change.std(axis=0) / chains**0.5, false_alarm_rate / len(z)
    tests = quantity_table(
        runs.quantity.values,
        "mean change in quantile",
        p_value=2 * norm.sf(np.abs(z)),
        effect_size=change.mean(axis=0),
        # A drift also enlarges the statistic's denominator.
        detectable=detectable_mean(error, level, unevenness=chains**-0.5),
        z=z,
    )
    doubts = [] if runs.moved.any() else ["the sampler never changed a path"]
    return check.conclude(tests, doubts=doubts, chains=chains, sweeps=sweeps)


@dataclass(frozen=True)
class _Chains:
    sampler: PathSampler
    model: HASMM
    design: Design
    quantities: PathQuantities
    sweeps: int
    gibbs: bool

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        model, simulation = self.model, self.design.simulate(self.model, len(positions), rng)
        cohort, paths = simulation.cohort, simulation.paths
        start = evaluate(self.quantities, model, cohort, paths)
        for sweep in range(self.sweeps):
            if sweep:
                cohort = _redraw_values(model, cohort, paths, rng)
            sampler = partial(self.sampler, start=paths) if self.gibbs else self.sampler
            paths = draw_paths(sampler, model, cohort, 1, rng)
        end = evaluate(self.quantities, model, cohort, paths)
        return replication_table(
            list(start),
            start=np.hstack(list(start.values())),
            end=np.hstack([end[name] for name in start]),
            moved=(first_exit(paths) != first_exit(simulation.paths))[:, 0],
        )


def _redraw_values(model: HASMM, cohort: Cohort, paths: Paths, rng: np.random.Generator) -> Cohort:
    """Redraw the measurements given each episode's path, at the same times and streams."""
    records, fixed = bind(model, cohort), _fixed_streams(model)
    times, values, before = records.times, records.values, records.terms_before()
    free = ~np.isnan(values) & ~fixed
    for e, terms in enumerate(records.terms):
        p, rows = model.parameters.at(terms, model.allowed), slice(*records.offsets[e : e + 2])
        sojourns = slice(paths.offsets[e], paths.offsets[e + 1])
        edges = [*(rows.start + np.searchsorted(times[rows], paths.start[sojourns])), rows.stop]
        for state, first, stop in zip(paths.state[sojourns], edges, edges[1:], strict=False):
            if needs_row_by_row(model):
                for row in range(first, stop):
                    past = slice(rows.start, row + 1)
                    history = times[past], values[past][:-1], before[past]
                    new = draw_row(model, state, first - rows.start, *history, rng)
                    np.copyto(values[row], new, where=free[row])
            elif stop > first:
                new = draw_values(model, p, state, times[first:stop], rng)
                np.copyto(values[first:stop], new, where=free[first:stop])
    # A simulated cohort lists the model's streams first.
    values, outside = values[~records.added], cohort.values[:, len(model.streams) :]
    return cohort.replace(values=np.hstack([as_data(model, values)["values"], outside]))


def _fixed_streams(model: HASMM) -> Bools:
    """(D,) the streams that act on the path as covariates, or are correlated with one that does.

    Given the path these no longer follow their family, so a sweep leaves them as they are.
    """
    varying = [covariate.name for covariate in model.covariates if covariate.varying]
    fixed = np.array([match(stream, varying) is not None for stream in model.streams])
    parts = [list(part.streams) for _, block, _ in model.each_block() for part in block.parts()]
    for part in parts * len(fixed):
        fixed[part] = fixed[part].any()
    return fixed
