"""Interval transition probabilities: the look-up table of Algorithm 2, and single values.

They solve the renewal equation of Theorem 1, by the successive approximation of Theorem 2:

    p_ij(t, s) = [i = j] (1 - sum_k Qbar_ik(t, s)) + sum_k integral Qbar_ik(du, s) p_kj(t - u, 0)
    Qbar_ij(t, s) = (Q_ij(s + t) - Q_ij(s)) / S_i(s)

Here s is the time already spent in i, and an absorbing state is never left.

Corrections to Algorithm 2: the Gamma's rate is not used as a scale; the softmax omits the state
itself; Qbar is one difference, taken at s + t; the diagonal is 1 - sum_k Qbar_ik; and the
convolution is with p_kj at age 0. Each step holds its exact Gamma mass, so any shape is allowed.
"""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import gammainccinv

from hasmm_ppl._arguments import check_positive, checked_times
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.hasmm import check_in_the_paper
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.model.validity import reachable
from hasmm_ppl.stays import Gamma

if TYPE_CHECKING:
    import xarray as xr

MAX_ENTRIES = 50_000_000
MAX_STEPS = 2**15
MAX_SWEEPS = 5_000
SWEEP_TOL = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class TransitionTable:
    """P(in j after a time | in i now, for a given time already), on a grid of one step.

    `transition_table` makes one.
    """

    states: tuple[str, ...]
    """The names of the N states."""
    step: float
    """The spacing of the grid, in elapsed time and in age."""
    probability: Floats
    """(A + 1, N, B + 1, N) at [a, i, b, j]: after a steps, from the age of b steps."""
    _log_mass: Floats
    """(N, B) log probability that a sojourn ends within each step of age."""

    @property
    def max_elapsed(self) -> float:
        """The last elapsed time on the grid."""
        return self.step * (self.probability.shape[0] - 1)

    @property
    def max_age(self) -> float:
        """The last age on the grid."""
        return self.step * (self.probability.shape[2] - 1)

    def lookup(self, elapsed: Any, *, age: Any = 0.0) -> "xr.DataArray":
        """The entries nearest to `elapsed` and `age`. A positive `elapsed` is at least one step.

        Parameters
        ----------
        elapsed : float or array_like
            The time from now.
        age : float or (float, float)
            The time already spent in the state, or a window (youngest, oldest). Within a window the
            ages are weighted by the sojourn density, as in the paper.

        Returns
        -------
        xarray.DataArray
            Over `elapsed`, unless that is one number, `state` and `later_state`.

        Raises
        ------
        InputError
            If a time is outside the table.
        """
        times, window = checked_times("elapsed", elapsed), np.atleast_1d(checked_times("age", age))
        if len(window) not in (1, 2) or window[0] > window[-1]:
            raise InputError(f"age must be a time or a window (youngest, oldest), not {age!r}")
        for name, asked, limit in [
            ("elapsed", times, self.max_elapsed),
            ("age", window, self.max_age),
        ]:
            if (asked > limit + self.step / 2).any():
                raise InputError(f"{name} {asked.max():g} is past the table's end, {limit:g}")
        ages = self._spread(window[[0, -1]], np.ones((len(self.states), 1)))
        probability = self._after(np.atleast_1d(times), ages)
        return _labelled(self.states, times, probability)

    def _spread(self, edges: Floats, probability: Floats) -> Floats:
        """(N, ages) weights on the grid, given the (N, W) probabilities of W adjoining windows."""
        index = self._nearest(edges, axis=2)
        widths = np.diff(index)
        weights = np.zeros((len(probability), index[-1] + 1))
        np.add.at(weights.T, index[:-1][widths == 0], probability.T[widths == 0])
        if widths.any():
            log_mass = self._log_mass[:, index[0] : index[-1]]
            totals = np.logaddexp.reduceat(log_mass, index[:-1][widths > 0] - index[0], axis=1)
            share = np.exp(log_mass - np.repeat(totals, widths[widths > 0], axis=1))
            half = share * np.repeat(probability, widths, axis=1) / 2
            weights[:, index[0] : -1] += half
            weights[:, index[0] + 1 :] += half
        return weights

    def _after(self, elapsed: Floats, ages: Floats) -> Floats:
        """(times, N, N) the table summed over ages with the weights from `_spread`."""
        # The paper's table starts at one step, so that any interval leaves room for a transition.
        index = np.maximum(self._nearest(elapsed, axis=0), elapsed > 0)
        return (ages[:, None] @ self.probability[index, :, : ages.shape[1]])[:, :, 0]

    def _nearest(self, times: Floats, axis: int) -> Ints:
        last = self.probability.shape[axis] - 1
        return np.minimum(np.rint(times / self.step), last).astype(np.int64)

    def __repr__(self) -> str:
        return (
            f"TransitionTable: {len(self.states)} states, steps of {self.step:g}, "
            f"elapsed time to {self.max_elapsed:g}, age to {self.max_age:g}"
        )


def transition_table(
    model: HASMM, max_elapsed: float, *, step: float | None = None, max_age: float | None = None
) -> TransitionTable:
    """The paper's TransitionLookUp (Algorithm 2), in which an absorbing state is never left.

    Parameters
    ----------
    model : HASMM
        The table is for the reference values of any covariates; ``model.given(...)`` sets others.
    max_elapsed : float
        The longest time ahead.
    step : float, optional
        The default is 1/32 of the shortest mean sojourn, but at least 1/1024 of the length that one
        sojourn in a million exceeds.
    max_age : float, optional
        The longest time already spent in a state. The default is that length.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, or the table would hold over 50 million numbers.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 2.
    """
    check_in_the_paper(model, "the paper's algorithm")
    p, oldest = model.parameters, longest_sojourn(model)
    step = default_step(model) if step is None else check_positive("step", step)
    steps = math.ceil(check_positive("max_elapsed", max_elapsed) / step)
    ages = math.ceil((oldest if max_age is None else check_positive("max_age", max_age)) / step)
    if (steps + 1) * (ages + 1) * model.n_states**2 > MAX_ENTRIES:
        raise InputError(
            f"a table of {steps:,} elapsed times by {ages:,} ages, at steps of {step:g}, would "
            f"hold more than {MAX_ENTRIES:,} numbers; give a larger step"
        )
    edges = step * np.arange(ages + 1)
    log_survival = np.array([sojourn_log_survival(p, i, edges) for i in range(model.n_states)])
    hazard = np.maximum(-np.expm1(np.diff(log_survival)), np.finfo(float).tiny)
    probability = solve_renewal(p, model.allowed, step, steps, ages, 0.0, SWEEP_TOL)
    probability.flags.writeable = False
    return TransitionTable(model.states, step, probability, log_survival[:, :-1] + np.log(hazard))


def interval_probabilities(
    model: HASMM, elapsed: Any, *, age: float = 0.0, tol: float = 1e-4
) -> "xr.DataArray":
    """P(in `later_state` after `elapsed` | in `state` now, for the time `age` already).

    An absorbing state is never left, so its column is the probability of having reached it.

    Parameters
    ----------
    model : HASMM
        The result is for the reference values of any covariates; ``model.given(...)`` sets others.
    elapsed : float or array_like
        The time from now.
    age : float
        The time already spent in the state.
    tol : float
        The step is halved until the result changes by less than this.

    Returns
    -------
    xarray.DataArray
        Over `elapsed`, unless that is one number, `state` and `later_state`.

    Raises
    ------
    InputError
        If the model goes beyond the paper's, or a time is negative or not finite.

    Warns
    -----
    AccuracyWarning
        If the finest grid does not reach `tol`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> p = hp.published.interval_probabilities(hp.checks.example_model(), 2.0, age=1.0)
    >>> p.sel(state="settled").values.round(2)
    array([0.07, 0.73, 0.16, 0.04])
    """
    check_in_the_paper(model, "the paper's algorithm")
    times, youngest = checked_times("elapsed", elapsed), checked_times("age", age)
    if youngest.ndim:
        raise InputError("age must be one time; a TransitionTable averages over a window of ages")
    tol = check_positive("tol", tol)
    probability = [_refined(model, time, float(youngest), tol) for time in np.atleast_1d(times)]
    return _labelled(model.states, times, np.array(probability))


def longest_sojourn(model: HASMM) -> float:
    """The length that one sojourn in a million exceeds, in the slowest state that can be left."""
    p = model.parameters
    return float(np.max((gammainccinv(p.shape, 1e-6) / p.rate)[_transient(model)]))


def default_step(model: HASMM) -> float:
    mean = (model.parameters.shape / model.parameters.rate)[_transient(model)]
    return max(float(mean.min()) / 32, longest_sojourn(model) / 1024)


def _transient(model: HASMM) -> Any:
    """An index of the transient states, or of all states if there are none."""
    return slice(None) if model.absorbing.all() else ~model.absorbing


def _refined(model: HASMM, time: float, age: float, tol: float) -> Floats:
    def solve(steps: int) -> Floats:
        arguments = (time / steps, steps, 0, age, min(SWEEP_TOL, tol / 100))
        return solve_renewal(model.parameters, model.allowed, *arguments)[-1, :, 0]

    # Grids too coarse to resolve a sojourn can agree with each other and still be wrong.
    steps = int(np.clip(time / default_step(model) / 4, 32, MAX_STEPS // 2))
    coarse = solve(steps)
    while True:
        steps *= 2
        fine = solve(steps)
        change = np.abs(fine - coarse).max()
        if change <= tol:
            return fine
        if steps >= MAX_STEPS:
            warnings.warn(
                f"interval probabilities after {time:g} have an error of about {change:.1g}, "
                f"above tol={tol:g}",
                AccuracyWarning,
                stacklevel=4,
            )
            return fine
        coarse = fine


def _labelled(states: tuple[str, ...], times: Floats, probability: Floats) -> "xr.DataArray":
    import xarray as xr

    coords = {"elapsed": np.atleast_1d(times), "state": list(states), "later_state": list(states)}
    shaped = probability.reshape(-1, len(states), len(states))
    result = xr.DataArray(shaped, coords=coords, dims=list(coords), name="probability")
    return result if times.ndim else result.isel(elapsed=0)


def solve_renewal(
    p: Parameters, allowed: Bools, step: float, steps: int, ages: int, youngest: float, tol: float
) -> Floats:
    """p_ij(a step, youngest + b step) at [a, i, b, j], for a <= steps and b <= ages.

    Only age 0 appears on the right of the equation, so only it is iterated.
    """
    n = len(allowed)
    transient = np.flatnonzero(allowed.any(axis=1)).tolist()
    size = fft.next_fast_len(2 * steps, real=True)
    kernel = np.zeros((n, n, steps))
    for i in transient:
        kernel[i] = truncated_kernel(p, allowed, i, step, steps, 0, 0.0)[0]
    renewal = _successive_approximation(kernel, size, tol)

    table = np.zeros((steps + 1, n, ages + 1, n)) + np.eye(n)[:, None]
    for i in transient:
        aged = truncated_kernel(p, allowed, i, step, steps, ages, youngest)
        by_age = _apply(aged, fft.rfft(aged, size), np.eye(n)[[i]], renewal, size)
        table[:, i] = by_age.transpose(2, 0, 1)
    # The transforms leave rounding errors of either sign where the answer is 0 or 1.
    table *= reachable(allowed)[:, None]
    return np.clip(table, 0, 1, out=table)


def truncated_kernel(
    p: Parameters, allowed: Bools, state: int, step: float, steps: int, ages: int, youngest: float
) -> Floats:
    """(ages + 1, N, steps) the growth of Qbar_ij over each step, for one state i."""
    edges = youngest + step * np.arange(ages + steps + 1)
    log_survival = sojourn_log_survival(p, state, edges)
    survival = np.exp(sliding_window_view(log_survival, steps + 1) - log_survival[: ages + 1, None])
    transition = transition_function(p, allowed, state, edges[:-1] + step / 2)
    return -np.diff(survival)[:, None] * sliding_window_view(transition, steps, axis=0)


def sojourn_log_survival(p: Parameters, state: int, durations: Floats) -> Floats:
    """log S_i at each of these lengths."""
    return Gamma(shape=p.shape[state], rate=p.rate[state]).log_survival(durations)


def _successive_approximation(kernel: Floats, size: int, tol: float) -> Floats:
    """(N, N, steps + 1) the fixed point at age 0, starting from no transition at all."""
    identity, spectrum = np.eye(len(kernel)), fft.rfft(kernel, size)
    current: Floats = np.repeat(identity[..., None], kernel.shape[-1] + 1, axis=-1)
    for _ in range(MAX_SWEEPS):
        previous, current = current, _apply(kernel, spectrum, identity, current, size)
        if np.abs(current - previous).max() <= tol:
            return current
    raise InputError(
        f"successive approximation had not converged after {MAX_SWEEPS:,} sweeps: the elapsed "
        "time spans thousands of sojourns"
    )


def _apply(kernel: Floats, spectrum: Floats, same: Floats, renewal: Floats, size: int) -> Floats:
    """The right side of the equation, (rows, N, steps + 1), by the trapezoid rule in each step."""
    midway = fft.rfft((renewal[..., :-1] + renewal[..., 1:]) / 2, size)
    moved = fft.irfft(np.einsum("rkf,kjf->rjf", spectrum, midway), size)[..., : kernel.shape[-1]]
    left = np.cumsum(kernel.sum(axis=1), axis=-1)
    change = moved - same[..., None] * left[:, None]
    return same[..., None] + np.pad(change, ((0, 0), (0, 0), (1, 0)))
