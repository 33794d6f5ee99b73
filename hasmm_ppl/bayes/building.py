"""The ready-made PyMC model of a cohort, and its hierarchical variants."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm

from hasmm_ppl._types import Seed
from hasmm_ppl.bayes import variables
from hasmm_ppl.bayes.distribution import CohortDistribution
from hasmm_ppl.bayes.groups import Grouping
from hasmm_ppl.bayes.likelihood import DEFAULT_TOL
from hasmm_ppl.bayes.pooling import DEFAULT_POOLED, pool
from hasmm_ppl.bayes.priors import Entries, Priors, Scales
from hasmm_ppl.bayes.variables import Moves
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import Specification, fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints, fixed_names
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.summaries import mean_stays
from hasmm_ppl.options.fitting import specified


def build_model(
    cohort: Cohort,
    specification: Specification | None = None,
    *,
    start: HASMM | None = None,
    fixed: Collection[str] = (),
    tied: Collection[str | Collection[str]] = (),
    priors: Mapping[str, Any] | None = None,
    scales: Scales | None = None,
    markov: bool = False,
    shrink_beta: bool = False,
    groups: str | None = None,
    pooled: Collection[str] = DEFAULT_POOLED,
    tol: float = DEFAULT_TOL,
    seed: Seed = None,
    **fit_options: Any,
) -> pm.Model:
    """A PyMC model of the cohort, with the paths integrated out.

    Parameters
    ----------
    cohort : Cohort
    specification : Specification, optional
        The structure. Its fields can also be given as keywords.
    start : HASMM, optional
        A model that gives the structure and the starting values. By default they come from `fit`.
    fixed : collection of str
        Parameters, or entries of them, that are fixed, as in `fit`.
    tied : collection
        Entries that are constrained to be equal, as in `fit`.
    priors : mapping, optional
        For each variable's name, a PyMC ``.dist(...)``, fixed values, or a function of (name,
        dims). Entries of a hazard's parameters can be named too: "transition_rate[well, ill]".
    scales : Scales, optional
        The scales of the default priors. By default they are estimated from the cohort.
    markov : bool
        Use exponential sojourns, and fix beta at 0.
    shrink_beta : bool
        Give each state's betas a hierarchical prior, so that the data can shrink them to 0.
    groups : str, optional
        A covariate, such as the hospital, or "episode". Its values define the groups.
    pooled : collection of str
        What differs between the groups: parameters or their entries, named as in `fixed`;
        "mean_stay", "spread" or "hazard"; or transitions, such as "well -> ill", whose hazards then
        differ. In a model with `hazards`, the default is every transition's hazard.
    tol : float
        The error allowed in each episode's log-likelihood when the mesh is chosen.
    seed : int or numpy.random.Generator, optional
        The seed of the initial fit.
    **fit_options
        Other arguments of `fit`.

    Raises
    ------
    InputError
        If the options conflict or name something unknown, or `weights` is among them.
    """
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    if fit_options.get("weights") is not None:
        raise InputError("case weights are not supported in Bayesian models; use fit")
    fixed = (*fixed_names(fixed), *(("shape=1", "beta=0") if markov else ()))
    grouping = Grouping.learn(groups, cohort)
    if groups is None and pooled is not DEFAULT_POOLED:
        raise InputError('pooled needs groups, such as groups="site"')
    if specification is not None:
        fit_options["n_states"] = specified(specification, n_states=fit_options.get("n_states"))
    if start is None:
        if fit_options.get("hazards") or getattr(fit_options.get("n_states"), "hazards", None):
            # The likelihood often has no maximum in the parameters of a rare transition.
            fit_options.setdefault("prior", "weak")
        fitted = fit(cohort, fixed=sorted(fixed), tied=tied, seed=seed, **fit_options)
        if fitted.stop_reason == "interrupted":
            raise KeyboardInterrupt
        template, fixed = fitted.model, fitted.fixed  # It adds the effects that were left out.
    elif not isinstance(start, HASMM):
        raise InputError(f"start must be a HASMM, such as fit.model, not {type(start).__name__}")
    elif fit_options:
        raise InputError(f"with `start` there is no fit, so {sorted(fit_options)} cannot be used")
    else:
        template = start
    if markov:
        if HAZARDS in template.exits:
            raise InputError('markov=True conflicts with these hazards; use hazards="exponential"')
        laws = ["gamma" if timed else "instant" for timed in template.timed]
        rate = 1 / np.where(template.timed, mean_stays(template), 1)
        template = template.replace(stays=laws, shape=1, rate=rate, beta=0)
    constraints = Constraints.of(template, fixed, tied)
    template, wholly_fixed = constraints.apply(template), constraints.whole
    if start is None and not constraints.held["initial"].any():
        # An estimate of zero must not be mistaken for a structural zero.
        initial = np.maximum(template.parameters.initial, 1e-6 * template.timed)
        template = template.replace(initial=initial / initial.sum())
    if shrink_beta and "beta" in wholly_fixed:
        raise InputError("shrink_beta has nothing to shrink, because beta is fixed")

    with pm.Model(coords=variables.coordinates(template)) as model:
        declared = Priors(
            scales or Scales.of(cohort, template),
            template,
            priors or {},
            Entries(template, constraints),
        )
        parameters = variables.all_parameters(
            template, declared, wholly_fixed | {"beta"} if shrink_beta else wholly_fixed
        )
        if shrink_beta:
            parameters |= shrunk_beta(template, declared)
        if groups is not None:
            model.add_coord("group", grouping.levels)
            if pooled is DEFAULT_POOLED and template.hazards:
                pooled = ("hazard",)
            pooling, by_group = pool(template, constraints, pooled, declared, parameters)
            parameters |= by_group
            grouping = dataclasses.replace(grouping, pooling=pooling.to_json())
        declared.check_all_used()
        declared.entries.check_all_used()
        CohortDistribution("episodes", template, cohort, groups=grouping, tol=tol, **parameters)
    return model


def shrunk_beta(template: HASMM, priors: Priors) -> dict[str, Any]:
    """beta_ij ~ Normal(0, beta_scale_i). Near 0, the time in state i has no effect."""
    moves = Moves(template)
    if not moves.labels:
        return {}
    origins, origin = np.unique(moves.origin, return_inverse=True)
    pm.modelcontext(None).add_coord("from_state", [template.states[i] for i in origins])
    scale = priors.declare(
        "beta_scale", ("from_state",), None, ("HalfNormal", 1 / priors.units.time)
    )
    beta = moves.centring @ (scale[origin] * pm.Normal("beta_z", dims="move"))
    return {"beta": moves.to_matrix(pm.Deterministic("beta", beta, dims="move"))}
