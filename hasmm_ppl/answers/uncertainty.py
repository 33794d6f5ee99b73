"""Confidence intervals from a fit, or credible intervals from a posterior, for any answer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_probability
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats
from hasmm_ppl.answers.ratios import HAZARD_RATIO
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import Fit
from hasmm_ppl.model import HASMM


def bands(
    source: Any,
    answer: Callable[..., Any],
    *arguments: Any,
    level: float = 0.95,
    draws: int = 200,
    group: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """``answer(model, *arguments, **options)``, with pointwise intervals.

    Parameters
    ----------
    source : Fit or xarray.DataTree
        A fit gives its estimate and intervals as `Fit.interval` does, on the scale that the
        answer's attribute "scale" names. A posterior gives its mean and central quantiles.
    answer : callable
        A smooth function of a model, or a forecast, that returns a number or an array.
    *arguments, **options
        These are passed on to `answer`.
    level : float
    draws, group
        For a posterior, as in `bayes.posterior_models`. An answer that all groups share needs no
        `group`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper`, each labelled as the answer is.

    Raises
    ------
    InputError
        If `source` is a model alone, or `level` is not between 0 and 1.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> from hasmm_ppl import answers
    >>> truth = hp.checks.example_model()
    >>> cohort = hp.simulate(truth, 20, seed=1).cohort
    >>> fixed = [name for name in truth.parameters if name != "rate"]
    >>> fit = hp.fit(cohort, start=truth, fixed=fixed, method="lbfgs", seed=1)
    >>> list(answers.bands(fit, answers.occupancy, [5, 10], start="settled"))
    ['estimate', 'lower', 'upper']
    """

    def at(model: HASMM) -> xr.DataArray:
        return xr.DataArray(answer(model, *arguments, **options))

    def in_range(result: xr.DataArray) -> xr.DataArray:
        if result.name == HAZARD_RATIO:
            with np.errstate(divide="ignore"):
                _check_range(np.log(result.values))
        return result

    check_probability("level", level)
    if isinstance(source, Fit):
        template = in_range(at(source.model))
        if template.name == HAZARD_RATIO:
            # On a covariate's own scale, a ratio can be within rounding of 1, or near overflow.
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = source.interval(lambda model: np.log(at(model)), level=level)
            logs = logs.drop(columns="standard_error")
            _check_range(logs.to_numpy()[np.isfinite(logs.to_numpy())])
            table = np.exp(logs)
        else:
            # An entry that is infinite or undefined, as a hazard is at its pole, has no limits.
            finite, scale = np.isfinite(template.values), template.attrs.get("scale", "identity")
            table = source.interval(
                lambda model: at(model).where(finite, 0.5), scale=scale, level=level
            )
            table.loc[~finite.ravel()] = np.nan
            table["estimate"] = table["estimate"].where(finite.ravel(), template.values.ravel())
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    elif isinstance(source, HASMM):
        raise InputError("a model alone has no uncertainty; give its Fit, or a posterior")
    else:
        from hasmm_ppl.bayes.predictive import models_for

        models = models_for(at, source, draws, group)
        sampled = [in_range(at(model)) for model in tracked(models, "draws")]
        template, estimate = sampled[0], np.mean(sampled, axis=0)
        with np.errstate(invalid="ignore"):  # There is no quantile between two infinities.
            lower, upper = np.quantile(sampled, [(1 - level) / 2, (1 + level) / 2], axis=0)
    variables = {"estimate": estimate, "lower": lower, "upper": upper}
    return xr.Dataset(
        {
            name: template.copy(data=np.reshape(values, template.shape))
            for name, values in variables.items()
        },
        attrs=template.attrs | {"answer": template.name or "", "level": level},
    )


def _check_range(log_ratios: Floats) -> None:
    """Refuse overflow, which could be mistaken for a limit that is truly infinite."""
    if not (np.abs(log_ratios) < np.log(np.finfo(float).max)).all():
        raise InputError(
            "a hazard ratio for an increase of 1 is beyond the range of floating-point numbers; "
            "give an increase that suits the covariate's scale, as in per={term: 0.001}"
        )
