"""The ready-made PyMC model of a cohort."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm

from hasmm_ppl._types import Seed
from hasmm_ppl.bayes import variables, variants
from hasmm_ppl.bayes.distribution import CohortDistribution
from hasmm_ppl.bayes.likelihood import DEFAULT_TOL, Grouping
from hasmm_ppl.bayes.priors import Priors, Scales, default_priors
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import fit
from hasmm_ppl.model import HASMM, Parameters


def build_model(
    cohort: Cohort,
    *,
    start: HASMM | None = None,
    fixed: Collection[str] = (),
    priors: Mapping[str, Any] | None = None,
    scales: Scales | None = None,
    markov: bool = False,
    shrink_beta: bool = False,
    groups: str | None = None,
    pooled: Collection[str] = ("mean_stay", "eta"),
    tol: float = DEFAULT_TOL,
    seed: Seed = None,
    **fit_options: Any,
) -> pm.Model:
    """A PyMC model of the cohort, with the paths integrated out.

    start: gives the structure and the starting values. Without it they come from
        `hp.fit(cohort, seed=seed, **fit_options)`, with `n_states`, `adverse`, `kernel` and so on.
    fixed: fields of `Parameters` that are held at their starting values.
    priors: by name, a PyMC `.dist(...)`, numbers to hold, or a function of (name, dims).
    scales: the magnitudes in the default priors. Unless given, they are read off the cohort.
    markov: hold the shapes at 1 and beta at 0.
    shrink_beta: give each state's betas a scale of their own, which the data can take to 0.
    groups: a covariate, such as the hospital, over whose values `pooled` are partially pooled.
    tol: the error allowed in each episode's log-likelihood when the mesh is chosen.
    """
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    held = _names(fixed) | ({"shape", "beta"} if markov else set())
    for name in held - set(Parameters._fields):
        raise InputError(f"fixed takes any of {list(Parameters._fields)}, not {name!r}")
    if shrink_beta and "beta" in held:
        raise InputError("shrink_beta has nothing to shrink: beta is held fixed")
    grouping = Grouping.learn(groups, cohort)
    if groups is not None:
        variants.check_pooled(_names(pooled), held)
    template = _starting_model(cohort, start, held, seed, fit_options)
    if markov:
        p = template.parameters
        template = template.replace(shape=1, rate=p.rate / p.shape, beta=0)

    with pm.Model(coords=variables.coordinates(template)) as model:
        defaults = default_priors(template, scales or Scales.of(cohort, template))
        chosen = Priors(defaults, priors or {})
        parameters = (
            variables.chain_parameters(template, chosen, held | {"beta"} if shrink_beta else held)
            | variables.emission_parameters(template, chosen, held)
            | variables.measurement_parameters(template, chosen, held)
            | variables.effect_parameters(template, chosen, held)
        )
        if shrink_beta:
            parameters |= variants.shrunk_beta(template, chosen)
        if groups is not None:
            model.add_coord("group", grouping.levels)
            parameters |= variants.pool(template, chosen, parameters, _names(pooled))
        chosen.check_all_used()
        CohortDistribution("episodes", template, cohort, groups=groups, tol=tol, **parameters)
    return model


def _names(names: Collection[str]) -> set[str]:
    return {names} if isinstance(names, str) else set(names)


def _starting_model(
    cohort: Cohort, start: HASMM | None, held: set[str], seed: Seed, fit_options: dict[str, Any]
) -> HASMM:
    if start is None:
        fitted = fit(cohort, fixed=sorted(held), seed=seed, **fit_options)
        if fitted.stop_reason == "interrupted":
            raise KeyboardInterrupt
        model = fitted.model
        if "initial" in held:
            return model
        # A zero that was estimated must not be taken for a state that no episode can start in.
        initial = np.maximum(model.parameters.initial, 1e-6)
        return model.replace(initial=initial / initial.sum())
    if not isinstance(start, HASMM):
        raise InputError(f"start must be a HASMM, such as fit.model, not {type(start).__name__}")
    if fit_options:
        raise InputError(f"with a start there is no fit, so {sorted(fit_options)} cannot be used")
    return start
