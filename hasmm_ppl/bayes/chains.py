"""Running chains through `pm.sample`, by each route."""

import dataclasses
import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from hasmm_ppl._arguments import check_count, check_probability, require
from hasmm_ppl._interrupts import clean_interrupts, raise_if_interrupted
from hasmm_ppl.bayes import versions
from hasmm_ppl.bayes.diagnosing import FEWEST_DRAWS
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import SAMPLE
from hasmm_ppl.bayes.inference.laplace import approximate, dispersed_starts, substantial_modes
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


class Chains:
    """The chains of one run, which `extend` lengthens. Only its first call has tuning steps."""

    def __init__(self, density: LogPosterior, plan: Plan, rng: np.random.Generator, bar: Any):
        self.plan, self._rng, self._bar = plan, rng, bar
        begin(bar, "finding the mode")
        self.density, first = approximate(density, bar.update)
        self.modes = [first]
        # Other modes are sought only if there will be an R-hat to reveal them.
        has_r_hat = plan.chains > 1 and (plan.draws or math.inf) >= FEWEST_DRAWS
        if has_r_hat and plan.searches and plan.route != "laplace" and plan.nuts_sampler == "pymc":
            begin(bar, "looking for other modes")
            self.modes = substantial_modes(self.density, first, plan.searches, rng, bar.update)
        self._starts = dispersed_starts(self.density, self.modes, plan.chains, rng)
        self._tuned: dict[int, Tuned] = {}
        self.groups: list[xr.Dataset] = []
        """The posterior and the sample statistics so far."""

    def extend(self, length: int) -> bool:
        """Sample until each chain has `length` draws. Returns False if Ctrl-C came first."""
        plan = self.plan
        tune = 0 if plan.route == "laplace" or self.groups else plan.tune
        steps = plan.thin * (length - (self.groups[0].sizes["draw"] if self.groups else 0))
        begin(self._bar, f"sampling, to {length} draws", plan.chains * (tune + steps))
        tree, graph = versions.as_tree(self._sample(tune, steps)), self.density.graph
        posterior = tree["posterior"].to_dataset()[[variable.name for variable in graph.shown]]
        posterior = posterior.dropna("chain", how="all").dropna("draw", how="all")
        statistics = tree["sample_stats"].to_dataset().sel({dim: posterior[dim] for dim in SAMPLE})
        groups = _thinned(posterior, statistics, plan.thin)
        if self.groups:
            if posterior.sizes["chain"] < plan.chains:
                raise KeyboardInterrupt
            groups = [xr.concat(parts, "draw") for parts in zip(self.groups, groups, strict=True)]
        self.groups = [g.assign_coords({d: np.arange(g.sizes[d]) for d in SAMPLE}) for g in groups]
        self._starts = graph.draws(groups[0].isel(draw=[-1]))[:, 0]
        return posterior.sizes["chain"] * posterior.sizes["draw"] == plan.chains * steps

    def _sample(self, tune: int, steps: int) -> Any:
        """One call of `pm.sample`. After Ctrl-C it returns the draws so far, if there are any."""
        plan, cores = self.plan, min(self.plan.chains, self.density.workers)
        reached, trace = np.zeros(plan.chains), None

        def after_step(trace: Any, draw: Any) -> None:
            reached[draw.chain] += 1
            if draw.stats[0].get(TUNED):
                self._tuned[draw.chain] = draw.stats[0][TUNED]
            self._bar.update()
            raise_if_interrupted()
            if cores == 1 and (reached[: draw.chain] < tune + steps).any():
                raise KeyboardInterrupt  # On one core, PyMC would stop only the current chain.

        if plan.nuts_sampler == "nutpie":
            options = versions.nutpie_options(plan.target_accept) | {"quiet": self._bar.disable}
        else:
            options = self._step_and_starts(tune, cores) | {"callback": after_step, "quiet": True}
        with (
            suppress(KeyboardInterrupt),
            clean_interrupts(),
            pytensor.config.change_flags(mode="FAST_COMPILE"),  # For the variables of each draw.
            warnings.catch_warnings(),
        ):
            # ArviZ guesses that the axes are swapped if there are more chains than draws.
            warnings.filterwarnings("ignore", "More chains|Found chain dimension")
            try:
                trace = pm.sample(
                    steps,
                    tune=tune,
                    chains=plan.chains,
                    cores=cores,
                    blas_cores=None,
                    model=self.density.graph.model,
                    nuts_sampler=plan.nuts_sampler,
                    random_seed=int(self._rng.integers(2**63)),
                    compute_convergence_checks=False,
                    **options,
                )
            except ValueError as error:
                if "Not enough samples" not in str(error):  # It was interrupted while tuning.
                    raise
        if trace is None:
            raise KeyboardInterrupt
        return trace

    def _step_and_starts(self, tune: int, cores: int) -> dict[str, Any]:
        graph, options = self.density.graph, dict[str, Any]()
        if tune:
            options = {"target_accept": self.plan.target_accept, "adapt_until": 0.8 * tune}
        elif self._tuned:
            options = {"resumed": [(x, self._tuned[c]) for c, x in enumerate(self._starts)]}
        density = dataclasses.replace(self.density, workers=self.density.workers // cores)
        step = STEPS[self.plan.route](
            density=density, modes=self.modes, model=graph.model, **options
        )
        starts = map(graph.variables, self._starts)
        free = [{rv.name: start[rv.name] for rv in graph.model.free_RVs} for start in starts]
        return {"step": step, "initvals": free}


def begin(bar: Any, phase: str, total: int | None = None) -> None:
    bar.total = total
    bar.set_description_str(phase, refresh=False)
    bar.reset()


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
