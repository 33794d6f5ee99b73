"""Sampling the posterior of a model, with its diagnostics."""

import dataclasses
import functools
import math
import threading
import time
from contextlib import suppress
from typing import Any

import cloudpickle
import pymc as pm
import pytensor
import xarray as xr

from hasmm_ppl._arguments import generator
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._parallel import count_workers, single_threaded_blas
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import Seed
from hasmm_ppl.bayes import diagnosing, result
from hasmm_ppl.bayes.building import build_model
from hasmm_ppl.bayes.chains import ROUNDS, Chains, Plan, begin
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError

_STEPS_TO_COMPILE = 1000  # A shorter run is quicker without compiling the priors.
_ONE_AT_A_TIME = threading.Lock()  # PyTensor's functions and settings are shared between threads.


@clean_interrupts()
def sample(
    source: Cohort | pm.Model,
    /,
    *,
    draws: int | None = 1000,
    tune: int = 200,
    chains: int = 4,
    searches: int = 8,
    thin: int = 1,
    route: str = "marginal",
    nuts_sampler: str = "pymc",
    target_accept: float = 0.8,
    seed: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
    diagnose: bool = True,
    **model_options: Any,
) -> xr.DataTree:
    """Draw from the posterior of a PyMC model, or of `build_model(cohort, **model_options)`.

    Ctrl-C after tuning returns the draws so far, with ``attrs["stopped"] == "interrupted"``.

    Parameters
    ----------
    source : Cohort or pymc.Model
    draws : int or None
        The draws kept from each chain. With None, sampling continues, up to 4,000 draws, until
        every quantity has a bulk and a tail ESS of 400 and an R-hat of at most 1.01.
    tune : int
        The tuning steps of each chain, which are discarded.
    chains : int
    searches : int
        The number of optimisations from draws of the prior, which look for other modes. Chains
        start in each substantial mode that is found.
    thin : int
        Keep one draw in this many steps.
    route : {"marginal", "ffbs", "laplace"}
        "marginal" integrates the hidden paths out on a mesh. "ffbs" samples them, and so has no
        mesh error. "laplace" draws from a Gaussian approximation, for large cohorts.
    nuts_sampler : {"pymc", "nutpie"}
        nutpie runs the marginal route with its own starting values and its low-rank metric.
    target_accept : float
        The acceptance rate to which NUTS tunes its step size.
    seed : int or numpy.random.Generator, optional
    workers : int, optional
        The number of cores, by default all. Parallel chains run in separate processes, as in
        `pymc.sample`. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    diagnose : bool
        Add the group "diagnostics", which `report` summarises.
    **model_options
        Arguments of `build_model`.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups over (chain, draw, ...), and "parameters".

    Raises
    ------
    InputError
        If the options conflict, or an episode is impossible at the starting values.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> start = hp.checks.example_model()
    >>> cohort = hp.simulate(start, 3, seed=1).cohort
    >>> fixed = set(start.declarations) - {"rate"}
    >>> tree = hp.bayes.sample(cohort, start=start, fixed=fixed, route="laplace", draws=5, seed=1)
    >>> tree.posterior.mean_stay.dims
    ('chain', 'draw', 'state')
    """
    plan = Plan(
        draws=draws,
        tune=tune,
        chains=chains,
        searches=searches,
        thin=thin,
        route=route,
        nuts_sampler=nuts_sampler,
        target_accept=target_accept,
    )
    for_start, for_chains = generator(seed).spawn(2)
    if not isinstance(source, pm.Model):
        if model_options.get("start") is None:
            model_options |= {"workers": workers, "progress": progress}
        source = build_model(source, seed=for_start, **model_options)
    elif model_options:
        raise InputError(
            f"the PyMC model is already built, so {sorted(model_options)} cannot be used"
        )
    return Sampler(source).sample(
        seed=for_chains,
        workers=workers,
        progress=progress,
        diagnose=diagnose,
        **dataclasses.asdict(plan),
    )


class Sampler:
    """A PyMC model compiled once, for many runs or many cohorts, as calibration needs.

    Parameters
    ----------
    model : pymc.Model
    mode : {"FAST_RUN", "FAST_COMPILE"}, optional
        Whether PyTensor compiles the priors to C or runs them in Python. By default it compiles
        them for a run of 1,000 steps or more, over all chains.
    """

    def __init__(self, model: pm.Model, mode: str | None = None) -> None:
        if mode not in (None, "FAST_RUN", "FAST_COMPILE"):
            raise InputError(f'mode is "FAST_RUN" or "FAST_COMPILE", not {mode!r}')
        self._graph, self._mode = ModelGraph(model), mode

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._pickled,)

    @functools.cached_property
    def _pickled(self) -> bytes:
        return bytes(cloudpickle.dumps((self._graph.model, self._mode)))  # Plain pickle cannot.

    @clean_interrupts()
    def sample(
        self,
        cohort: Cohort | None = None,
        *,
        seed: Seed = None,
        workers: int | None = None,
        progress: bool | None = None,
        diagnose: bool = True,
        **options: Any,
    ) -> xr.DataTree:
        """Run `bayes.sample` on the model's own cohort or on another, with the same priors.

        Parameters
        ----------
        cohort : Cohort, optional
        seed, workers, progress, diagnose, **options
            As in `bayes.sample`, without the arguments of `build_model`.
        """
        plan, rng, began = Plan(**options), generator(seed), time.perf_counter()
        if plan.route == "laplace":
            plan = dataclasses.replace(plan, draws=plan.draws or Plan.draws, thin=1)
        if plan.nuts_sampler == "nutpie" and cohort is not None:
            raise InputError("nutpie samples only the cohort that the model was built on")
        likelihood = self._graph.likelihood if cohort is None else self._graph.likelihood.on(cohort)
        density = LogPosterior(self._graph, likelihood, count_workers(workers), self._in_c(plan))
        with _ONE_AT_A_TIME, single_threaded_blas, progress_bar(progress) as bar:
            begin(bar, "compiling the priors")
            self._graph.logp_dlogp(density.in_c)
            run = Chains(density, plan, rng, bar)
            tree, x = _draw(run, bar)
            tree.attrs["seconds"] = time.perf_counter() - began
            # Ctrl-C must not lose the draws now, and little work remains.
            with suppress(KeyboardInterrupt), clean_interrupts(), uninterrupted():
                result.complete(tree, run.density, x, diagnose)
        return tree

    def _in_c(self, plan: Plan) -> bool:
        steps = plan.chains * (plan.tune + (plan.draws or math.inf) * plan.thin)
        long = steps >= _STEPS_TO_COMPILE and plan.route != "laplace"
        wanted = long and plan.nuts_sampler == "pymc" and pytensor.config.mode != "FAST_COMPILE"
        return wanted if self._mode is None else self._mode == "FAST_RUN"


@functools.lru_cache(1)
def _unpickled(state: bytes) -> Sampler:
    """Cached, so that a process which receives a sampler with every task compiles it once."""
    sampler = Sampler(*cloudpickle.loads(state))
    sampler._pickled = state
    return sampler


def _draw(run: Chains, bar: Any) -> tuple[xr.DataTree, Any]:
    """Run the chains. Returns the tree, without log densities, and the x of each draw."""
    plan, tree, reference = run.plan, None, run.modes[0].mean
    attrs = dataclasses.asdict(plan) | {"modes": len(run.modes)}
    try:
        with clean_interrupts():
            for length in ROUNDS if plan.draws is None else [plan.draws]:
                finished = run.extend(length)
                with uninterrupted():
                    begin(bar, "examining the draws")
                    posterior, statistics = run.groups
                    tree, x = result.assemble(run.density, posterior, statistics, reference, attrs)
                if not finished:
                    raise KeyboardInterrupt
                if plan.draws is None:
                    enough = diagnosing.is_enough(tree["posterior"].to_dataset())
                    tree.attrs["stopped"] = "enough" if enough else "limit"
                    if enough:
                        break
    except KeyboardInterrupt:
        if tree is None:
            raise
        tree.attrs["stopped"] = "interrupted"
    assert tree is not None
    return tree, x
