"""FFBS-MCEM (Algorithm 7), in which paths are drawn once and then reweighted at each iteration.

    weight = p(path | current parameters) / p(path | start)

This weight omits the emissions and the normaliser. So the paths do not adapt to a better fit, and
whole episodes gain or lose weight. Both faults are kept, as is the single draw.

Correction: the paper never updates its stopping variable. Here it is the gain of the last M-step.
"""

import time
from collections.abc import Iterable

import numpy as np

from hasmm_ppl._arguments import check_count, check_positive, generator
from hasmm_ppl._names import names_in
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.learning.mcem import maximise_on_paths
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.published.backward import sample_paths


def fit(
    cohort: Cohort,
    start: HASMM,
    *,
    draws: int = 50,
    redraw: bool = False,
    fixed: Iterable[str] = (),
    tolerance: float = 0.01,
    max_iterations: int = 50,
    step: float | None = None,
    seed: Seed = None,
) -> Fit:
    """The paper's estimate from `start`, as a `Fit` whose `log_likelihood` is the exact one.

    Parameters
    ----------
    cohort : Cohort
    start : HASMM
        It gives the model's structure, and the first paths are drawn under it.
    draws : int
        The number of paths for each episode.
    redraw : bool
        Whether to draw new paths at every iteration. That avoids the weights, and leaves the error
        of the filter and the sampler. The gain then stays at its noise, so set `max_iterations`.
    fixed : iterable of str
        The parameters that keep their values in `start`.
    tolerance, max_iterations
        The fit stops when an M-step raises its objective by under `tolerance`, or at the limit.
    step : float, optional
        The step of the look-up table; see `transition_table`.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Fit
        Its trace holds each `gain`, and the weights' effective sample size `ess` as a fraction of
        the number of paths. That fraction tends to collapse.

    Raises
    ------
    InputError
        As `sample_paths` does, or if an episode enters late, or no path agrees with the known
        states.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 7.
    """
    import pandas as pd

    began, fixed = time.perf_counter(), names_in(fixed, "fixed")
    check_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations)
    records = bind(start, cohort)
    if records.entry_time.any():
        raise InputError("the paper has no delayed entry, so its fit would be biased; use hp.fit")
    model, rng, rows, stop_reason = start, generator(seed), [], "max_iterations"
    for iteration in tracked(range(max_iterations), "iterations"):
        if redraw or iteration == 0:
            paths = sample_paths(model, cohort, draws=draws, seed=rng, step=step)
            # The sampler ignores the observations within a sojourn, known states among them.
            possible = np.isfinite(complete_log_density(model, records, paths))
            if not possible.any():
                raise InputError("no path of the published sampler agrees with the known states")
            when_drawn = np.where(possible, path_log_prior(model, records, paths), np.inf)
        log_weight = path_log_prior(model, records, paths) - when_drawn
        weight = np.exp(log_weight - log_weight.max())
        weight *= len(cohort) / weight.sum()
        before, model = model, maximise_on_paths(model, records, paths, weight, fixed=fixed)
        new, old = (complete_log_density(m, records, paths)[weight > 0] for m in (model, before))
        gain = float(weight[weight > 0] @ (new - old))
        ess = weight.sum() ** 2 / (weight**2).sum() / weight.size
        rows.append((iteration, draws, ess, gain, time.perf_counter() - began))
        if gain < tolerance:
            stop_reason = "converged"
            break
    return Fit(
        model=model.replace(emission_power=1.0),
        cohort=cohort,
        method="published",
        trace=pd.DataFrame(rows, columns=["iteration", "draws", "ess", "gain", "seconds"]),
        stop_reason=stop_reason,
        fixed=fixed,
        notes=("The paper's algorithm is biased: this is not a maximum of the likelihood.",),
    )


def path_log_prior(model: HASMM, records: Records, paths: Paths) -> Floats:
    """(E, draws) log p(path): the complete-data density of episodes in which nothing was seen."""
    unseen = records._replace(
        values=np.full_like(records.values, np.nan),
        permitted=np.ones_like(records.permitted),
        observed_until=np.zeros_like(records.observed_until),
    )
    return complete_log_density(model, unseen, paths)
