"""From a model to a diagnosed posterior."""

import dataclasses
import math
import time
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from hasmm_ppl._arguments import generator
from hasmm_ppl._interrupts import clean_interrupts
from hasmm_ppl._parallel import count_workers
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import Seed
from hasmm_ppl.bayes import diagnosing, result
from hasmm_ppl.bayes.building import build_model
from hasmm_ppl.bayes.chains import Plan, begin, run
from hasmm_ppl.bayes.diagnosing import ModelAtDraws
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.bayes.inference.labels import relabel
from hasmm_ppl.bayes.inference.laplace import Gaussian, approximate, other_modes
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError


@clean_interrupts()
def sample(
    source: Cohort | pm.Model,
    /,
    *,
    draws: int | None = 1000,
    tune: int = 300,
    chains: int = 2,
    searches: int = 2,
    thin: int = 1,
    route: str = "marginal",
    nuts_sampler: str = "pymc",
    target_accept: float = 0.9,
    seed: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
    diagnose: bool = True,
    **model_options: Any,
) -> xr.DataTree:
    """Draw from the posterior of a PyMC model, or of `build_model(cohort, **model_options)`.

    Parameters
    ----------
    source : Cohort or pymc.Model
    draws : int or None
        Draws kept from each chain. With None the chains go on, up to 4,000 draws, until every
        quantity has a bulk and a tail ESS of 400 and an R-hat of at most 1.01.
    tune : int
        Steps of each chain before any is kept.
    chains : int
    searches : int
        Climbs from draws of the prior. If one finds another mode of weight, a chain starts there.
    thin : int
        Steps for each draw that is kept.
    route : {"marginal", "ffbs", "laplace"}
        The first integrates the paths out on a mesh. The second draws them, so that no mesh error
        enters. The third draws from a Gaussian at the mode, for large cohorts.
    nuts_sampler : {"pymc", "nutpie"}
        nutpie runs plain NUTS on the marginal route, from one mode.
    target_accept : float
        The acceptance rate to which NUTS tunes its step size.
    seed : int or numpy.random.Generator, optional
    workers : int, optional
        Threads, by default one for each core. The result does not depend on them.
    progress : bool, optional
        Whether to show a bar; by default, in a terminal or a notebook.
    diagnose : bool
        Add the group "diagnostics", which `report` puts into words.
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
    >>> held = set(start.declarations) - {"rate"}
    >>> tree = hp.bayes.sample(cohort, start=start, fixed=held, route="laplace", draws=5, seed=1)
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
        raise InputError(f"the PyMC model is built, so {sorted(model_options)} cannot be used")
    with progress_bar(progress) as bar:
        begin(bar, "compiling the priors")
        sampler = Sampler(source)
    return sampler.sample(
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
    mode : str, optional
        A PyTensor mode, such as "FAST_RUN", in which to compile the priors. By default they are
        interpreted, which starts at once and costs about a millisecond at each gradient.
    """

    def __init__(self, model: pm.Model, mode: str | None = None) -> None:
        self._graph = ModelGraph(model, mode)
        self._at_draws = ModelAtDraws(model)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self._graph))  # A PyMC model defeats plain pickle.

    def __setstate__(self, state: bytes) -> None:
        self._graph = cloudpickle.loads(state)
        self._at_draws = ModelAtDraws(self._graph.model)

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
        """As `bayes.sample`, on the model's own cohort or another. The priors stay as built.

        Parameters
        ----------
        cohort : Cohort, optional
        seed, workers, progress, diagnose, **options
            As in `bayes.sample`, without the arguments of `build_model`.
        """
        plan, rng, began = Plan(**options), generator(seed), time.perf_counter()
        likelihood = self._graph.likelihood if cohort is None else self._graph.likelihood.on(cohort)
        with threadpool_limits(1, "blas"), progress_bar(progress) as bar:
            density = LogPosterior(self._graph, likelihood, count_workers(workers))
            density, modes = _modes(density, plan, rng, bar)
            attrs = dataclasses.asdict(plan) | {"modes": len(modes)}
            for draws in run(density, modes, plan, rng, bar):
                x, log_likelihood, statistics = draws
                begin(bar, "examining the draws")
                if plan.route == "laplace":
                    break
                flat, renamed = relabel(density, np.concatenate(x), modes[0].mean)
                x, statistics["relabelled"] = flat.reshape(x.shape), renamed.reshape(x.shape[:2])
                if plan.draws is None:
                    enough = diagnosing.is_enough(result.variables_at(density, x))
                    attrs["stopped"] = "enough" if enough else "limit"
                    if enough:
                        break
            attrs |= {"draws": x.shape[1], "seconds": time.perf_counter() - began}
            tree = result.assemble(density, self._at_draws, x, statistics, log_likelihood, attrs)
            if diagnose and x.shape[1] >= diagnosing.FEWEST_DRAWS:
                result.add_group(tree, "diagnostics", diagnosing.diagnose(tree, density, x))
        return tree


def _modes(
    density: LogPosterior, plan: Plan, rng: np.random.Generator, bar: Any
) -> tuple[LogPosterior, list[Gaussian]]:
    """The start's mode comes first. Others are sought only if an R-hat will be there to see."""
    begin(bar, "climbing to the mode")
    density, first = approximate(density, bar.update)
    too_few = plan.chains == 1 or (plan.draws or math.inf) < diagnosing.FEWEST_DRAWS
    if too_few or plan.route == "laplace" or plan.nuts_sampler == "nutpie":
        return density, [first]
    begin(bar, "looking for other modes")
    return density, [first, *other_modes(density, first, plan.searches, rng, bar.update)]
