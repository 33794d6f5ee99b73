"""The example model with each feature of the general model in turn, and a design for it."""

import numpy as np

from hasmm_ppl import checks
from hasmm_ppl.emissions import Categorical, Count, GaussianProcess, Trajectory
from hasmm_ppl.model.covariates import Covariate

BASE = checks.example_model().replace(kernels=["matern12"] * 4)
MIXED = ("instant", "weibull", "lognormal", "gamma")


def with_stays(model, stays):
    """The other distributions get the Gamma's shapes and, roughly, its means."""
    p, laws = model.parameters, []
    mean, initial = p.shape / p.rate, p.initial * (np.array(stays) != "instant")
    model = model.replace(stays=stays, initial=initial / initial.sum())
    for law, shape, typical in zip(model.laws(), p.shape, mean, strict=True):
        if law.name == "weibull":
            law = type(law)(shape=shape**0.6, scale=typical)
        elif law.name == "lognormal":
            law = type(law)(log_mean=np.log(typical) - 0.2, log_sd=0.9 / np.sqrt(shape))
        laws.append(law)
    values = [vars(each) for _, _, each in model.each_block()]
    return model.replace(parameters=model.with_values(laws, values))


def with_effects(model, *covariates):
    rng, p = np.random.default_rng(0), dict(model.parameters)
    for name in ("initial", "stay", "transition", "mean"):
        p[f"{name}_effect"] = rng.normal(0, 0.3, (*p[f"{name}_effect"].shape[:-1], len(covariates)))
    p["initial_effect"] *= [not (covariate.varying or covariate.cuts) for covariate in covariates]
    p["hazard_effect"] = rng.normal(0, 0.5, p["transition_effect"].shape)
    kinds = ("initial", "stay", "transitions", "mean", "hazard")
    return model.replace(covariates=covariates, effects=kinds, parameters=p)


def with_hazards(model, *laws):
    """The transitions get these distributions in turn. Sojourns roughly keep their means."""
    hazards = np.where(model.allowed, np.resize(laws, model.allowed.shape), "")
    changed = model.replace(hazards=hazards, eta=0, beta=0, stay_effect=0, transition_effect=0)
    sojourns = [
        kind.start(law.mean()) if by_hazard else law
        for by_hazard, kind, law in zip(
            changed.has_hazards, changed.law_types, model.laws(), strict=True
        )
    ]
    values = [vars(each) for _, _, each in model.each_block()]
    shapes = np.resize([0.7, 1.8, 1.3], hazards.shape)
    changed = changed.replace(parameters=changed.with_values(sojourns, values))
    return changed.replace(transition_shape=shapes)


def with_second_block(block, **parameters):
    return BASE.replace(blocks=[(GaussianProcess((0,), "matern12"), block)] * 4, **parameters)


PROBABILITIES = np.array([[0.7, 0.3, 0], [0.5, 0.3, 0.2], [0.1, 0.4, 0.5], [0.1, 0.1, 0.8]])
TRAJECTORY = BASE.replace(
    blocks=[(Trajectory((0, 1), heavy_tails=True),)] * 4,
).replace(kernels=BASE.kernels, degrees_of_freedom=5, level_covariance=0.3 * np.eye(2))
INSTANT = with_stays(BASE, ("instant", "gamma", "gamma", "instant"))
DOSE, OWN, AGE = Covariate("dose", 1, varying=True), Covariate("x", varying=True), Covariate("age")
PLAIN, VAGUE = checks.Design(), checks.Design(late=0.6, intervals=0.7)

GENERAL = {
    "Weibull": (with_stays(BASE, ["weibull"] * 4), PLAIN),
    "log-normal": (with_stays(BASE, ["lognormal"] * 4), PLAIN),
    "instant": (INSTANT, PLAIN),
    "categorical": (
        with_second_block(
            Categorical((1,), ("mild", "moderate", "severe")),
            parameters=BASE.parameters.replace(probabilities=np.stack([PROBABILITIES] * 2, axis=1)),
        ),
        PLAIN,
    ),
    "count": (
        with_second_block(Count((1,), True), mean_count=[[0.5], [1], [3], [5]], dispersion=4),
        PLAIN,
    ),
    "trajectory": (TRAJECTORY, PLAIN),
    "varying": (with_effects(BASE, DOSE), PLAIN),
    "own stream": (with_effects(BASE, OWN), PLAIN),
    "hazards": (with_effects(BASE, AGE), PLAIN),
    "entry": (BASE, checks.Design(late=1)),
    "interval": (BASE, checks.Design(intervals=1)),
    "informative": (
        INSTANT.replace(sampling="informative", sampling_rate=[1, 0.3, 0.9, 1]),
        VAGUE,
    ),
    "everything": (with_effects(with_stays(TRAJECTORY, MIXED), DOSE, OWN, AGE), VAGUE),
}
BY_TRANSITION = with_hazards(with_effects(INSTANT, AGE), "weibull", "gamma", "lognormal")
MULTISTATE = {
    "by transition": (BY_TRANSITION, PLAIN),
    "exact times": (INSTANT, checks.Design(exact=0.8)),
    "cuts": (with_effects(INSTANT, Covariate("period", cuts=(4,))), PLAIN),
}
GROUPS = {"general": GENERAL, "multistate": MULTISTATE}
# The tests take these, and have cases of their own for exact times and cuts.
FEATURES = GENERAL | {"by transition": MULTISTATE["by transition"]}
