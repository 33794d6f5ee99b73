"""The likelihood-ratio test of two nested fits.

Nesting is judged by the named quantities. The smaller model's estimate must satisfy every
constraint of the larger model. A quantity that a model lacks is taken to have its neutral value.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hasmm_ppl._names import counted, listing
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.quantities import quantity_labels, quantity_values
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import EFFECT_KINDS

_NEUTRAL = {
    **dict.fromkeys(("beta", "next_state_probability"), 0.0),
    **dict.fromkeys((kind.name for kind in EFFECT_KINDS.values()), 0.0),
    **dict.fromkeys(("shape", "transition_shape"), 1.0),
}
_WITH_EXPONENTIAL = {"exponential", "gamma", "weibull"}
_SLACK = 0.1
"""By how much a converged fit's log-likelihood may fall short of its maximum."""


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`."""

    statistic: float
    """Twice the gain in log-likelihood."""
    df: int
    """The degrees of freedom, which are the larger model's additional parameters."""
    p_value: float
    """The p-value of the hypothesis that the smaller model is true."""
    note: str
    """How the p-value was adjusted, if the smaller model is on a boundary of the larger."""

    def __repr__(self) -> str:
        p = f"= {self.p_value:.3g}" if self.p_value else "< 1e-300"
        test = f"Likelihood ratio {self.statistic:.2f} on {self.df} df, p {p}"
        return f"{test}\n  {self.note}" if self.note else test


def likelihood_ratio_test(first: Fit, second: Fit) -> LikelihoodRatio:
    """Test the fit with fewer parameters against the other, in which it is nested.

    The p-value is from the chi-square distribution. If the smaller model lies on the boundary of
    the larger, as when it lacks a transition, the p-value is halved for one degree of freedom. With
    more it is not adjusted, which is conservative. The result's `note` says which.

    Parameters
    ----------
    first, second : Fit
        Converged maximum-likelihood fits to one cohort, in either order. Loaded fits serve too.

    Raises
    ------
    InputError
        If a fit has weights or a prior, or has not converged; if the data differ; if the models
        are not evidently nested; or if the chi-square limit fails, as it does for an added state.
    """
    from scipy.special import chdtrc

    for fit in (first, second):
        _check_is_maximum(fit)
    small, large = sorted((first, second), key=lambda fit: fit.n_parameters)
    if any(large._digests.get(name, digest) != digest for name, digest in small._digests.items()):
        raise InputError(
            "the fits are to different data; both need the same episodes, in the same order, with "
            "the same streams and the same values of their covariates"
        )
    df = large.n_parameters - small.n_parameters
    if reason := _difference(small.model, large.model) or "neither is larger" * (df == 0):
        raise _not_nested(reason)
    edges = _boundary(small, large)
    gain = _maximum(large) - _maximum(small)
    if gain < -_SLACK:
        raise InputError(
            f"the larger model's log-likelihood is {-gain:.3g} lower, so it is at a local maximum "
            "or the models are not nested; fit it with more restarts"
        )
    statistic, note = 2 * max(gain, 0.0), ""
    p_value = float(chdtrc(df, statistic))
    if edges:
        note = f"The smaller model is on the boundary in {listing(edges, 4)}, so the p-value is "
        note += "half that of the chi-square test." if df == 1 else "conservative."
        p_value /= 2 if df == 1 and gain > 0 else 1
    return LikelihoodRatio(statistic, df, p_value, note)


def _check_is_maximum(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"a likelihood-ratio test compares two Fits, not {fit!r:.60}")
    faults = {
        "did not maximise the likelihood": fit.method not in ("lbfgs", "mcem"),
        "has weights; use the sandwich tests in its summary": fit.weights is not None,
        "has a prior; fit it again without one": bool(fit.prior),
        f"has not converged ({fit.stop_reason}); continue with start=fit.model": not fit.converged,
    }
    for fault in filter(faults.get, faults):
        raise InputError(f"the test needs two maxima of the likelihood, but one fit {fault}")


def _maximum(fit: Fit) -> float:
    """The maximum log-likelihood. MCEM stops too far short for a test, so its fit is refined."""
    short = fit.method == "mcem"
    if math.isnan(fit.log_likelihood) or (short and not fit._intervals.is_maximum):
        raise InputError(
            "one fit's maximum log-likelihood is not known; continue with "
            'fit(cohort, start=fit.model, method="lbfgs")'
        )
    return fit.log_likelihood + (fit._intervals.rise if short else 0.0)


def _not_nested(reason: str) -> InputError:
    return InputError(f"the models do not appear to be nested: {reason}; compare their AIC")


def _difference(small: HASMM, large: HASMM) -> str:
    """A difference in their structure that no choice of parameters can remove, if there is one."""
    if sorted(small.states) != sorted(large.states):
        return "their states differ, and the chi-square test cannot choose a number of states"
    large = large.reorder([large.states.index(state) for state in small.states])
    for name in ("blocks", "transforms", "informative"):
        if getattr(small, name) != getattr(large, name):
            return "their emission families, transforms or models of measurement differ"
    for one, another in itertools.product(small.covariates, large.covariates):
        if one.name == another.name and dataclasses.replace(one, centre=another.centre) != another:
            return f"the covariate {one.name!r} differs in its levels or in how it varies"
    for i, j in np.argwhere((small.allowed & large.allowed) | np.diag(small.absorbing)).tolist():
        (law, shape), (other, _) = _law(small, i, j), _law(large, i, j)
        if law != other and not (shape == 1 and {law, other} <= _WITH_EXPONENTIAL):
            return f"the time in {small.states[i]!r} is {law} in one and {other} in the other"
    return ""


def _law(model: HASMM, i: int, j: int) -> tuple[str, float]:
    """The name of the distribution of the transition's time, and its shape."""
    law = model.hazard_laws(i).get(j) or model.laws()[i]
    return law.name, law.values.get("shape", 1.0)


def _boundary(small: Fit, large: Fit) -> list[str]:
    """The free quantities that `small` puts at an end of their range. Refuses unless nested."""
    space = large._space()
    names, scales = quantity_labels(large.model)
    # At an arbitrary point, only fixed quantities are unchanged, and only tied ones are equal.
    vector = space.vector(large.model.parameters) + np.sin(np.arange(len(space)) + 1) / 2
    here, there = quantity_values(large.model), quantity_values(space.model(vector))
    fixed = dict(zip(names, np.where(np.isclose(here, there, 1e-9, 0), here, np.nan), strict=True))
    values = dict(zip(quantity_labels(small.model)[0], quantity_values(small.model), strict=True))
    ties, edges = defaultdict(list), []
    for name in dict.fromkeys([*names, *values]):
        field = name.partition("[")[0]
        neutral = _NEUTRAL.get(field, math.nan)
        value, required = values.setdefault(name, neutral), fixed.get(name, neutral)
        if not math.isnan(value + required) and not math.isclose(value, required, rel_tol=1e-6):
            raise _not_nested(f"{name} is {value:.4g} in the smaller, but always {required:.4g}")
    for name, scale, moved in zip(names, scales, there, strict=True):
        if math.isnan(fixed[name]) and not math.isnan(values[name]) and not name.startswith("eta"):
            ties[name.partition("[")[0], f"{moved:.9g}"].append(name)
            edges += [name] if values[name] == 0 and scale in ("log", "logit") else []
    for group in ties.values():
        if not np.allclose([values[name] for name in group], values[group[0]], 1e-6, 0):
            raise _not_nested(f"only the larger ties {listing(group, 4)}")
    for edge in (name for name in edges if name.startswith("next_state_probability")):
        labels = edge[edge.index("[") : -1]
        added = [name for name in space.names if f"{labels}]" in name or f"{labels}," in name]
        if len(added) > 1:
            raise InputError(
                f"the chi-square test does not apply, because an added transition has "
                f"{counted(len(added), 'parameter')} ({listing(added)}), and all but one are not "
                "identified without it; fix those, or compare the fits' AIC"
            )
    return edges
