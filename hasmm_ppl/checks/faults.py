"""Samplers with a planted fault, for measuring what a check can detect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl.checks.quantities import PathSampler, unseen_sojourns
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import sample_paths
from hasmm_ppl.model import HASMM

SOJOURN_ERROR, PROCESS_ERROR = 0.02, 0.05


@dataclass(frozen=True)
class _Faulty:
    """A sampler with a fault. Results name it by `public_name`, the expression that creates it."""

    sampler: Callable[..., Paths]
    public_name: str

    def __call__(self, model: HASMM, cohort: Cohort, **options: Any) -> Paths:
        return self.sampler(model, cohort, **options)


def parameter_off(parameter: str, state: str, size: float) -> PathSampler:
    """The exact sampler, with a relative error in one state's parameter.

    Parameters
    ----------
    parameter : str
        A field of `Parameters`, such as "rate", "shape", "covariance" or "length_scale".
    state : str
    size : float
        All the state's entries are multiplied by 1 + `size`, so -0.02 is 2% too low.

    Returns
    -------
    callable
        A sampler. It raises `InputError` on a model in which the fault would change nothing.
    """
    error = parameter, state, size
    name = f"hasmm_ppl.checks.parameter_off('{parameter}', '{state}', {size})"
    return _Faulty(partial(_with_parameter_off, error=error), name)


def jumps_rounded(step: float) -> PathSampler:
    """The exact sampler, with its transition times rounded wherever that keeps their order.

    Parameters
    ----------
    step : float
        Times become multiples of this. An instant ending keeps its time.

    Returns
    -------
    callable
        A sampler.
    """
    sampler = partial(_with_jumps_rounded, step=check_positive("step", step))
    return _Faulty(sampler, f"hasmm_ppl.checks.jumps_rounded({step})")


def small_errors(model: HASMM) -> list[tuple[str, str, float]]:
    """The arguments of `parameter_off` for the errors that `validate` is sized to catch."""
    errors = [
        (declared.name, state, SOJOURN_ERROR)
        for state, law in zip(model.states, model.law_types, strict=True)
        for declared in law.parameters
        if declared.logarithmic
    ]
    errors += [
        (name, model.states[i], SOJOURN_ERROR)
        for name, uses in model.hazard_parameters.items()
        for i in np.flatnonzero(uses.any(axis=1))
        if model.declarations[name].logarithmic
    ]
    errors += [
        (name, model.states[i], PROCESS_ERROR)
        for i, block, values in model.each_block()
        for name in ("covariance", "length_scale")
        if np.any(block.identified(values).get(name, hasattr(values, name)))
    ]
    return list(dict.fromkeys(errors))


def scaled(model: HASMM, parameter: str, state: str, size: float) -> HASMM:
    """The model with one state's entries of a parameter multiplied by 1 + `size`."""
    if parameter not in model.declarations or state not in model.states:
        raise InputError(
            f"there is no {parameter}[{state}]: the model has the states {list(model.states)} and "
            f"the parameters {list(model.declarations)}"
        )
    value = model.parameters[parameter].copy()
    value[model.states.index(state)] *= 1 + size
    return model.replace(**{parameter: value})


def _with_parameter_off(
    model: HASMM, cohort: Cohort, *, error: tuple[str, str, float], **options: Any
) -> Paths:
    faulty = scaled(model, *error)
    if error[2] and faulty.to_dict() == model.to_dict():
        raise InputError(f"{error[0]}[{error[1]}] is zero or unused, so scaling it changes nothing")
    return sample_paths(faulty, cohort, **options)


def _with_jumps_rounded(model: HASMM, cohort: Cohort, *, step: float, **options: Any) -> Paths:
    paths = sample_paths(model, cohort, **options)
    start, end, last = paths.start, paths.end, paths.offsets[1:] - 1
    new, new_end = np.round(start / step) * step, np.round(end / step) * step
    new_end[last] = end[last]
    rounded = (np.roll(np.maximum(start, new), 1) < new) & (new < np.minimum(end, new_end))
    rounded &= (start > 0) & model.timed[paths.state]
    shift = np.where(rounded, new - start, 0.0)
    duration = paths.duration - shift + np.roll(shift, -1)
    return replace(paths, start=np.where(rounded, new, start), duration=duration)


def one_rate_off(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """The first transient state's rate is 10% too high."""
    first, laws = np.argmin(model.absorbing), list(model.laws())
    laws[first] = laws[first].stretched(-np.log(1.1))
    faulty = model.with_values(laws, [vars(values) for _, _, values in model.each_block()])
    return sample_paths(model.replace(parameters=faulty), cohort, **options)


def beta_ignored(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """The next state does not depend on the sojourn time."""
    return sample_paths(model.replace(beta=0), cohort, **options)


def gp_correlation_ignored(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """Measurements at different times are treated as independent, with the right variance."""
    return sample_paths(model.replace(kernels=["white"] * model.n_states), cohort, **options)


def stream_correlation_ignored(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    diagonal = model.parameters.covariance * np.eye(len(model.streams))
    return sample_paths(model.replace(covariance=diagonal), cohort, **options)


def observations_ignored(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """Only the episode's length and outcome are used."""
    blank = cohort.replace(
        values=np.full_like(cohort.values, np.nan), observed_until=np.zeros(len(cohort))
    )
    return sample_paths(model, blank, **options)


def no_unseen_sojourns(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """A sojourn without observations, unless first or last, is merged into the one before it."""
    paths = sample_paths(model, cohort, **options)
    first = np.zeros(len(paths.state), bool)
    first[paths.offsets[:-1]] = True
    kept = np.flatnonzero(~unseen_sojourns(cohort, paths) | first | np.roll(first, -1))
    kept = kept[first[kept] | (np.diff(paths.state[kept], prepend=-1) != 0)]
    return replace(
        paths,
        offsets=np.searchsorted(kept, paths.offsets),
        state=paths.state[kept],
        start=paths.start[kept],
        duration=np.add.reduceat(paths.duration, kept),
    )


def censoring_time_ignored(model: HASMM, cohort: Cohort, **options: Any) -> Paths:
    """A censored episode is followed to its last observation, and its last sojourn extended."""
    end = cohort.end_time.copy()
    for e, outcome in enumerate(cohort.outcome):
        if outcome is None and len(times := cohort.times[cohort.rows(e)]):
            end[e] = times[-1]
    cut = cohort.replace(end_time=end, observed_until=np.minimum(cohort.observed_until, end))
    paths = sample_paths(model, cut, **options)
    duration = paths.duration.copy()
    duration[paths.offsets[1:] - 1] += np.repeat(cohort.end_time - end, paths.draws)
    return replace(paths, duration=duration, end_time=cohort.end_time)


_FAULTS = {
    "one rate 10% off": one_rate_off,
    "beta ignored": beta_ignored,
    "GP correlation ignored": gp_correlation_ignored,
    "stream correlation ignored": stream_correlation_ignored,
    "no unseen stays": no_unseen_sojourns,
    "censoring time ignored": censoring_time_ignored,
    "observations ignored": observations_ignored,
}
PLANTED_FAULTS: Mapping[str, PathSampler] = MappingProxyType(
    {name: _Faulty(f, f"hasmm_ppl.checks.PLANTED_FAULTS[{name!r}]") for name, f in _FAULTS.items()}
)
