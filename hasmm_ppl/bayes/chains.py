"""Running chains through `pm.sample`, by each route."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from hasmm_ppl._arguments import check_count, check_probability, require
from hasmm_ppl._interrupts import clean_interrupts, raise_if_interrupted
from hasmm_ppl._types import Floats
from hasmm_ppl.bayes import versions
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import SAMPLE
from hasmm_ppl.bayes.inference.laplace import Gaussian, dispersed_starts
from hasmm_ppl.bayes.inference.steps import FFBS, TUNED, DenseNUTS, Laplace, Tuned
from hasmm_ppl.errors import InputError

STEPS = {"marginal": DenseNUTS, "ffbs": FFBS, "laplace": Laplace}
# With draws=None, the lengths at which the chains are examined.
ROUNDS = (400, 550, 750, 1000, 1400, 2000, 2800, 4000)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The options of a run; see `bayes.sample`."""

    draws: int | None = 1000
    tune: int = 200
    chains: int = 4
    searches: int = 8
    thin: int = 1
    route: str = "marginal"
    nuts_sampler: str = "pymc"
    target_accept: float = 0.8

    def __post_init__(self) -> None:
        for name in ("tune", "chains", "thin"):
            check_count(name, getattr(self, name))
        check_count("searches", self.searches, minimum=0)
        if self.draws is not None:
            check_count("draws", self.draws)
        if self.route not in STEPS:
            raise InputError(f"route is one of {list(STEPS)}, not {self.route!r}")
        if self.nuts_sampler in ("numpyro", "blackjax"):
            raise InputError(
                f"{self.nuts_sampler} needs JAX, which cannot trace this likelihood's Numba code; "
                'use nuts_sampler="pymc" or "nutpie"'
            )
        if self.nuts_sampler not in ("pymc", "nutpie"):
            raise InputError(f'nuts_sampler is "pymc" or "nutpie", not {self.nuts_sampler!r}')
        if self.nuts_sampler == "nutpie":
            if self.route != "marginal":
                raise InputError(f'nutpie runs only the route "marginal", not {self.route!r}')
            if self.draws is None:
                raise InputError("nutpie cannot lengthen a chain, so it needs a number of draws")
            require("nutpie", "nutpie")
        check_probability("target_accept", self.target_accept)


class Draws(NamedTuple):
    posterior: xr.Dataset
    statistics: xr.Dataset
    interrupted: bool = False


def run(
    density: LogPosterior, modes: Sequence[Gaussian], plan: Plan, rng: np.random.Generator, bar: Any
) -> Iterator[Draws]:
    """Yield all the draws so far after each round. Only the first round has tuning steps."""
    graph, done, tuned = density.graph, None, dict[int, Tuned]()
    starts = dispersed_starts(density, modes, plan.chains, rng)
    for length in ROUNDS if plan.draws is None else [plan.draws]:
        more = length - (done.posterior.sizes["draw"] if done else 0)
        begin(
            bar,
            f"sampling, to {length} draws",
            plan.chains * (plan.tune * (not done) + more * plan.thin),
        )
        new = _sample(
            density, modes, starts, dataclasses.replace(plan, draws=more), tuned, rng, bar
        )
        if done is None:
            done = new
        elif new.posterior.sizes["chain"] == plan.chains:
            posterior, statistics = (
                _numbered(xr.concat(parts, "draw")) for parts in zip(done[:2], new[:2], strict=True)
            )
            done = Draws(posterior, statistics, new.interrupted)
        else:
            raise KeyboardInterrupt
        yield done
        starts = graph.draws(done.posterior.isel(draw=[-1]))[:, 0]


def begin(bar: Any, phase: str, total: int | None = None) -> None:
    bar.total = total
    bar.set_description_str(phase, refresh=False)
    bar.reset()


def _sample(
    density: LogPosterior,
    modes: Sequence[Gaussian],
    starts: Floats,
    plan: Plan,
    tuned: dict[int, Tuned],
    rng: np.random.Generator,
    bar: Any,
) -> Draws:
    """One call of `pm.sample`. After Ctrl-C it returns the draws so far."""
    graph, cores = density.graph, min(plan.chains, density.workers)
    tune, steps = (
        0 if plan.route == "laplace" or tuned else plan.tune,
        (plan.draws or 0) * plan.thin,
    )
    reached = np.zeros(plan.chains)

    def after_step(trace: Any, draw: Any) -> None:
        reached[draw.chain] += 1
        if draw.stats[0].get(TUNED):
            tuned[draw.chain] = draw.stats[0][TUNED]
        bar.update()
        raise_if_interrupted()
        if cores == 1 and (reached[: draw.chain] < tune + steps).any():
            raise KeyboardInterrupt  # On one core, PyMC would stop only the current chain.

    if plan.nuts_sampler == "nutpie":
        options = versions.nutpie_options(plan.target_accept) | {"quiet": bar.disable}
    else:
        tuning = {"target_accept": plan.target_accept, "adapt_until": 0.8 * tune} if tune else {}
        if tuned:
            tuning["resumed"] = [(x, tuned[chain]) for chain, x in enumerate(starts)]
        free = graph.variables(starts)
        each = dataclasses.replace(density, workers=density.workers // cores)
        options = {
            "step": STEPS[plan.route](density=each, modes=modes, model=graph.model, **tuning),
            "initvals": [
                {rv.name: free[rv.name][c] for rv in graph.model.free_RVs}
                for c in range(plan.chains)
            ],
            "callback": after_step,
            "quiet": True,
        }
    trace = None
    with (
        suppress(KeyboardInterrupt),
        clean_interrupts(),
        pytensor.config.change_flags(mode="FAST_COMPILE"),  # For the variables of each draw.
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "More chains")  # ArviZ's guess at swapped axes.
        try:
            trace = pm.sample(
                steps,
                tune=tune,
                chains=plan.chains,
                cores=cores,
                blas_cores=None,
                model=graph.model,
                nuts_sampler=plan.nuts_sampler,
                random_seed=int(rng.integers(2**63)),
                compute_convergence_checks=False,
                **options,
            )
        except ValueError as error:
            if "Not enough samples" not in str(error):  # It was interrupted while tuning.
                raise
    if trace is None:
        raise KeyboardInterrupt
    tree = versions.as_tree(trace)
    posterior = tree["posterior"].to_dataset()[[variable.name for variable in graph.shown]]
    posterior = posterior.dropna("chain", how="all").dropna("draw", how="all")
    interrupted = posterior.sizes["chain"] * posterior.sizes["draw"] < plan.chains * steps
    statistics = tree["sample_stats"].to_dataset().sel({dim: posterior[dim] for dim in SAMPLE})
    posterior, statistics = map(_numbered, _thinned(posterior, statistics, plan.thin))
    return Draws(posterior, statistics, interrupted)


def _thinned(posterior: xr.Dataset, statistics: xr.Dataset, thin: int) -> list[xr.Dataset]:
    """Keep the last of every `thin` steps. Divergences and gradients are counted over all."""
    kept = [group.isel(draw=slice(thin - 1, None, thin)) for group in (posterior, statistics)]
    chains, draws = (kept[0].sizes[dim] for dim in SAMPLE)
    if not draws:
        raise KeyboardInterrupt

    def by_step(name: str) -> Any:
        return statistics[name].values[:, : draws * thin].reshape(chains, draws, thin)

    if thin > 1 and "diverging" in statistics:
        kept[1]["diverging"] = SAMPLE, by_step("diverging").any(axis=2)
        kept[1]["n_steps"] = SAMPLE, by_step("n_steps").sum(axis=2)
    if thin > 1 and "energy" in statistics:
        kept[1]["step_energy"] = (*SAMPLE, "step"), by_step("energy")  # For BFMI.
    return kept


def _numbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in SAMPLE})
