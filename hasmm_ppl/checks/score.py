"""The score test of a path sampler, and the episodes that give it most power.

With s(path) the gradient of log p(path, data) in the parameters, Fisher's identity says that

    E[s(path) | data] = gradient of log p(data),

for each episode. A sampler that acts as if the parameters had a small error d shifts the left side
by Cov[s(path) | data] d, so the observed difference gives an estimate of d.

The identity holds for any episode, so the test may choose its episodes. An error that changes
log p(path, data) by r gives z^2 = draws * Var[r | data], and that variance differs widely between
episodes. An error in a state's rate shows where its sojourns are unobserved, one in its covariance
where the state of a measurement is ambiguous, and one in a transition time where data are dense.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.checks.design import Design, generative
from hasmm_ppl.checks.driver import Check, Running, failed_replication, one_replication, successful
from hasmm_ppl.checks.faults import scaled, small_errors
from hasmm_ppl.checks.quantities import (
    PathSampler,
    call_sampler,
    flaw_of,
    impossible_paths,
    select_paths,
)
from hasmm_ppl.checks.score_statistics import Direction, directions_of, explained, zero_mean_tests
from hasmm_ppl.checks.statistics import autocorrelation_time
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import sample_paths
from hasmm_ppl.exact.complete_data import collapse, complete_gradient
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model import HASMM, Parameters

FEWEST_GROUPS = 30
PROBES, PROBED_DRAWS = 3, 50
TOL = 1e-5
REUSED = 4  # If episodes are chosen at least this often, their gradients are computed only once.


def score_test(
    sampler: PathSampler,
    model: HASMM,
    cohort: Cohort | None = None,
    *,
    against: str = "gradient",
    episodes: int = 2000,
    draws: int = 199,
    groups: int = 100,
    looks: int = 1,
    design: Design | None = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test whether a sampler's paths have the mean complete-data score of the true posterior.

    Parameters
    ----------
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`, which may be correlated within
        an episode. An importance sampler returns independent `Paths` and their log weights.
    model : HASMM
    cohort : Cohort, optional
        The episodes from which groups are chosen, which need not follow the model. By default they
        are simulated as `design` says; `revealing_episodes` gives more power.
    against : {"gradient", "truth"}
        What the mean score is compared with: the gradient of the log-likelihood, or the score of
        the path that was simulated. The second relies only on the simulator, and needs about
        `draws` times the episodes for the same power.
    episodes : int
        The total, which is rounded up to make equal groups. No group is larger than `cohort`.
    draws : int
        The number of paths for each episode.
    groups : int
        The number of groups, at least 30. The spread between them gives the standard errors.
    looks : int
        The number of analyses. Interim analyses start at 30 groups, and the test stops at the first
        that fails. They share `false_alarm_rate` equally.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result. For each quantity, `as_if` is the error in that parameter that would
        explain its score, `as_if_error` its standard error, and `detectable` the error that is
        detected with 95% power. All three are relative where `relative` is 1, and else absolute.
    """
    check = Check("score test", sampler, seed, false_alarm_rate, **running)
    if against not in ("gradient", "truth"):
        raise InputError(f"against is 'gradient' or 'truth', not {against!r}")
    if cohort is not None and (against == "truth" or design is not None):
        raise InputError("against='truth' and design are for synthetic episodes, so give no cohort")
    if check_count("groups", groups) < FEWEST_GROUPS:
        raise InputError(f"standard errors need at least {FEWEST_GROUPS} groups, not {groups}")
    size = math.ceil(check_count("episodes", episodes) / groups)
    pauses = looks_at(groups, check_count("looks", looks))
    if cohort is None:
        model = generative(model)
    else:
        size = min(size, check_count("the number of episodes", bind(model, cohort).n_episodes))
        model = model.replace(emission_power=1.0)
    source, directions = design or Design() if cohort is None else cohort, directions_of(model)
    group = _Group(sampler, model, source, directions, size, check_count("draws", draws), against)
    if cohort is not None and REUSED * len(cohort) <= size * groups:
        group = replace(group, gradients=group.each_gradient(cohort))

    def has_failed(runs: xr.Dataset) -> bool:
        enough = successful(runs).sizes["replication"] >= FEWEST_GROUPS
        return enough and group.judge(check, runs, len(pauses)).verdict == "fail"

    settings = {"check": "score", "against": against, "size": size, "draws": draws}
    runs = check.replicate(group, groups, settings, looks=pauses, stop_if=has_failed)
    return explained(group.judge(check, runs, len(pauses)))


def looks_at(groups: int, looks: int) -> list[int]:
    """The numbers of groups after which the test is evaluated."""
    return sorted({round(n) for n in np.geomspace(groups, FEWEST_GROUPS, looks)})


@dataclass(frozen=True)
class _Group:
    """One replication: the scores of a few episodes, summed."""

    sampler: PathSampler
    model: HASMM
    source: Design | Cohort
    directions: list[Direction]
    size: int
    draws: int
    against: str
    gradients: Floats | None = None
    """(episodes, directions) the gradient of each log-likelihood, if `source` is a cohort."""

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        model, truth, known = self.model, None, None
        if isinstance(self.source, Cohort):
            chosen = rng.choice(len(self.source), self.size, replace=False)
            cohort = self.source.take(chosen)
            known = None if self.gradients is None else self.gradients[chosen]
        else:
            simulation = self.source.simulate(model, self.size, rng)
            cohort, truth = simulation.cohort, simulation.paths if self.against == "truth" else None
        try:
            paths, weight = call_sampler(self.sampler, model, cohort, self.draws, rng)
        except Exception as error:
            return failed_replication(error)
        weight = np.ones((self.size, self.draws)) if weight is None else weight
        records = _from_time_zero(model, cohort)
        sojourns = collapse(records, paths)

        with np.errstate(all="ignore"):  # An impossible path has no score.
            density, gradient = complete_gradient(
                model, records, sojourns, _over_the_others(weight)
            )
        impossible = impossible_paths(cohort, paths, density) & (weight > 0)
        weight[impossible] = 0
        fair, share = _over_the_others(weight), _shares(weight)
        if impossible.any():
            gradient = complete_gradient(model, records, sojourns, fair)[1]
        tau = np.nan_to_num(autocorrelation_time(density), nan=1.0) if self.draws > 1 else 1.0
        squares = self._probes(records, paths, weight, rng) ** 2
        total = fair.sum(axis=1)
        expected = self._expected(records, truth, total) if known is None else total @ known
        table = one_replication(
            difference=self._derivatives(gradient) - expected,
            variance=squares.mean(axis=0),
            noise=squares.var(axis=0, ddof=1) / PROBES,
            grain=np.mean(tau * (share**2).sum(axis=1)),
            impossible=impossible.sum(),
        )
        if impossible.any():
            table["flaw"] = "replication", [np.nanmin(flaw_of(model, cohort, paths, impossible))]
        return table

    def each_gradient(self, cohort: Cohort) -> Floats:
        likelihood = Likelihood(self.model, _from_time_zero(self.model, cohort), TOL)
        gradients = likelihood.gradients(self.model.parameters)[1]
        return np.array([self._derivatives(gradient) for gradient in gradients])

    def judge(self, check: Check, runs: xr.Dataset, looks: int) -> xr.Dataset:
        """The verdict on the groups so far. The `looks` share the false-alarm rate."""
        done = successful(runs)
        if done.sizes["replication"] < FEWEST_GROUPS:
            example = max(runs.failure.values)
            raise InputError(f"the sampler failed on too many groups, for example with {example}")
        episodes = self.size * runs.sizes["replication"]
        tests = zero_mean_tests(
            self.directions,
            sums=done.difference.values,
            response=done.variance.values,
            grain=float(done.grain.mean()) + (self.against == "truth") + TOL * episodes,
            false_alarm_rate=check.false_alarm_rate / looks,
            noise=done.noise.values.mean(axis=0),
        )
        tests = tests.assign(p_value=tests.p_value * looks)
        tests = tests.assign_attrs(against=self.against, episodes=episodes, draws=self.draws)
        impossible, flaws = int(done.impossible.sum()), done.get("flaw", ())
        return check.conclude(tests, runs, impossible=impossible, flaws=flaws)

    def _probes(
        self, records: Records, paths: Paths, weight: Floats, rng: np.random.Generator
    ) -> Floats:
        """(PROBES, directions) random contrasts with the posterior variance of the score."""
        few = slice(None, None, max(self.draws // PROBED_DRAWS, 1))
        sojourns, share = collapse(records, select_paths(paths, draws=few)), _shares(weight[:, few])
        contrasts = (_contrast(share, rng) for _ in range(PROBES))
        gradients = (complete_gradient(self.model, records, sojourns, w)[1] for w in contrasts)
        return np.array([self._derivatives(gradient) for gradient in gradients])

    def _expected(self, records: Records, truth: Paths | None, weight: Floats) -> Floats:
        model = self.model
        if truth is None:
            likelihood = Likelihood(model, records, TOL, workers=1)
            return self._derivatives(likelihood.value_and_gradient(model.parameters, weight)[1])
        sojourns = collapse(records, truth)
        return self._derivatives(complete_gradient(model, records, sojourns, weight[:, None])[1])

    def _derivatives(self, gradient: Parameters) -> Floats:
        return np.array([direction.derivative(gradient) for direction in self.directions])


def _from_time_zero(model: HASMM, cohort: Cohort) -> Records:
    """Surviving until entry has the same probability on every path, so both sides omit it."""
    return bind(model, cohort)._replace(entry_time=np.zeros(len(cohort)))


def _shares(weight: Floats) -> Floats:
    return weight / np.maximum(weight.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _over_the_others(weight: Floats) -> Floats:
    """Each weight, divided by the mean of its episode's other weights and the number of draws.

    Self-normalised weights are biased by about 1 / draws, which thousands of episodes would show. A
    divisor that is independent of the draw leaves the mean of weight x (s - E[s]) exactly zero.
    """
    n = weight.shape[1]
    others = (weight.sum(axis=1, keepdims=True) - weight) * n / max(n - 1, 1)
    return np.divide(weight, others, out=weight * (n == 1), where=others > 0)


def _contrast(share: Floats, rng: np.random.Generator) -> Floats:
    """Random weights, whose sum of scores has the posterior variance of the score."""
    signs = np.sqrt(share) * rng.choice([-1.0, 1.0], share.shape)
    bessel = np.sqrt(np.maximum(1 - (share**2).sum(axis=1, keepdims=True), 1e-12))
    return (signs - share * signs.sum(axis=1, keepdims=True)) / bessel


CANDIDATES, PILOT_DRAWS = 10, 32
KEPT_SHARES = (0.1, 0.4, 1.0)
DENSE_SHARE, DENSER = 0.15, 6
HOPELESS = 1e-6  # A million draws would not show an error of this variance, so it is ignored.


def revealing_episodes(
    model: HASMM,
    episodes: int = 100,
    *,
    design: Design | None = None,
    seed: Seed = None,
    executor: Any = None,
) -> Cohort:
    """Simulate episodes that give `score_test` high power against the least detectable errors.

    Of the episodes, 15% are observed six times as often as usual. For the rest, ten times as many
    candidates are simulated, and thinned to 10%, 40% or all of their observations. Candidates are
    then chosen greedily, to raise the power against the least detectable error in any state's
    sojourn distribution, covariance or length scale. The library's sampler guides this choice,
    which affects the power of a test but not its validity.

    Parameters
    ----------
    model : HASMM
    episodes : int
    design : Design, optional
        How the episodes are observed before they are thinned.
    seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or distributed.Client, optional

    Returns
    -------
    Cohort
        The selected episodes do not follow the model, so do not use them to check calibration.
    """
    model, design, rng = generative(model), design or Design(), generator(seed)
    dense = round(DENSE_SHARE * check_count("episodes", episodes))
    count = CANDIDATES * (episodes - dense)
    kept = np.append(DENSER * np.ones(dense), rng.choice(KEPT_SHARES, count)) / DENSER
    cohort = _thinned(_densely_observed(model, design, dense + count, rng), kept, rng)
    candidates = cohort.take(dense + np.arange(count))
    paths = sample_paths(model, candidates, PILOT_DRAWS, rng, tol=1e-2, executor=executor)
    records = bind(model, candidates)
    sojourns, no_weight = collapse(records, paths), np.zeros((count, PILOT_DRAWS))
    right, *wrong = (
        complete_gradient(each, records, sojourns, no_weight)[0]
        for each in (model, *(scaled(model, *error) for error in small_errors(model)))
    )
    variance = np.reshape(np.var(np.subtract(wrong, right), axis=-1), (-1, count))
    chosen = _choose(variance, paths.n_stays.mean(axis=1), episodes - dense)
    return cohort.take([*range(dense), *(dense + k for k in chosen)])


def _densely_observed(model: HASMM, design: Design, count: int, rng: np.random.Generator) -> Cohort:
    design = replace(design, observations=design.observations and DENSER * design.observations)
    busier = model.replace(sampling_rate=DENSER * model.parameters.sampling_rate)
    return design.simulate(busier, count, rng).cohort


def _thinned(cohort: Cohort, share: Floats, rng: np.random.Generator) -> Cohort:
    dropped = rng.random(cohort.n_observations) >= share[cohort.episode_of_observation]
    values = np.where(dropped[:, None], np.nan, cohort.values)
    return cohort.replace(values=values).without_empty_observations()


def _choose(variance: Floats, cost: Floats, count: int) -> list[int]:
    """Choose greedily the columns of (errors, episodes) that most raise the smallest row sums.

    The power -3 is a smooth stand-in for the minimum, which one step could seldom raise.
    """
    total, chosen = np.zeros((len(variance), 1)), list[int]()
    for k in range(1, count + 1):
        so_far = total + HOPELESS * k
        gain = (so_far**-3 - (so_far + variance) ** -3).sum(axis=0) / cost
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        total += variance[:, chosen[-1:]]
    return sorted(chosen)
