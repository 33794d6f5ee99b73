"""A reference posterior over paths that does not use the engine, and comparisons with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl._arguments import check_count, generator, require
from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Bools, Floats, Ints, Seed
from hasmm_ppl.checks.driver import Check
from hasmm_ppl.checks.evidence import evidence_by_episode
from hasmm_ppl.checks.quantities import (
    PathSampler,
    draw_paths,
    first_exit,
    flaw_of,
    impossible_paths,
)
from hasmm_ppl.checks.reversible_jump import Target, as_path, log_density, target_of
from hasmm_ppl.checks.statistics import (
    autocorrelation_time,
    detectable_difference,
    longest_autocorrelation_time,
    quantity_table,
    two_proportions_p_value,
)
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model import HASMM

PROBES = np.linspace(0.05, 0.95, 7)
QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
MAX_R_HAT, MIN_EFFECTIVE_DRAWS, MAX_MASS_AT_CAP = 1.01, 400, 1e-3
MAX_SOJOURNS, MAX_OBSERVATIONS, MAX_MEASUREMENTS = 5000, 1000, 3000
# Proposals between draws, per sojourn of a typical path. Each is tried until the chains mix well.
EFFORTS = (50, 200, 800, 3200)


@dataclass(frozen=True, eq=False)
class Reference:
    """Draws from the reference posterior, and their convergence diagnostics."""

    paths: Paths
    """For each episode, the draws of all its chains, one chain after another."""
    diagnostics: xr.Dataset
    """Per episode: the worst `r_hat` and `effective_draws` over the quantities that are compared,
    `max_stays`, `mass_at_cap` and `moves_per_draw`."""

    @property
    def doubts(self) -> list[str]:
        """Descriptions of the diagnostics that are unsatisfactory; empty if there are none."""
        d = self.diagnostics
        flags = {
            f"R-hat above {MAX_R_HAT}": ~(d.r_hat <= MAX_R_HAT),
            f"fewer than {MIN_EFFECTIVE_DRAWS} effective draws": d.effective_draws
            < MIN_EFFECTIVE_DRAWS,
            "mass at its cap on the number of sojourns": d.mass_at_cap > MAX_MASS_AT_CAP,
        }
        return [
            f"the reference has {what} for episode {', '.join(d.episode.values[flag.values])}"
            for what, flag in flags.items()
            if flag.any()
        ]


def reference_model(model: HASMM, episode: Cohort, *, max_stays: int | None = None) -> Any:
    """Build the PyMC model of one episode's path, in `n_stays`, `state` and `length`.

    An instant ending is not among the sojourns. An interval-censored ending is followed by one more
    sojourn, up to `end_time`, in the absorbing state if that is instant, or else in an added state.

    Parameters
    ----------
    model : HASMM
    episode : Cohort
        A cohort of one episode.
    max_stays : int, optional
        The largest number of sojourns in a path; by default several times the expected number.

    Raises
    ------
    InputError
        Unless there is exactly one episode, of positive length, with at most 1,000 observations,
        3,000 measurements and 5,000 sojourns.
    """
    require("pymc", "bayes")
    from hasmm_ppl.checks.reference_pymc import path_model

    if len(episode) != 1:
        raise InputError(
            f"the cohort has {len(episode)} episodes; choose one with .take or .select"
        )
    target = _target(model, episode)
    return path_model(target, _cap(target, max_stays))


def reference_posterior(
    model: HASMM,
    cohort: Cohort,
    *,
    draws: int = 1000,
    chains: int = 4,
    max_stays: int | None = None,
    seed: Seed = None,
    executor: Any = None,
) -> Reference:
    """Sample `reference_model` for each episode.

    Chains are thinned until about half of their draws are effective, within a limit.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    draws, chains : int
        The number of draws in each chain (at least 20), and the number of chains (at least 2).
    max_stays : int, optional
        As for `reference_model`.
    seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the episodes in parallel. By default they run one after another.

    Raises
    ------
    InputError
        If an episode has no length, or is too long for `reference_model`.
    """
    require("pymc", "bayes")
    check_count("draws", draws, minimum=20)
    check_count("chains", chains, minimum=2)
    seeds = generator(seed).spawn(bind(model, cohort).n_episodes)
    episodes = [(cohort.take([e]), rng) for e, rng in enumerate(seeds)]
    with Shards(episodes, executor=executor, workers=1) as shards:  # PyTensor's flags are global.
        sampled, rows = zip(*shards.map(_sample, model, draws, chains, max_stays), strict=True)
    return Reference(
        Paths.from_stays(
            sampled, episodes=cohort.episodes, states=model.states, end_time=cohort.end_time
        ),
        xr.Dataset(
            {name: ("episode", [row[name] for row in rows]) for name in rows[0]},
            coords={"episode": np.array([str(e) for e in cohort.episodes], object)},
        ),
    )


def _path_features(paths: Paths, density: Floats) -> tuple[Ints, dict[str, Floats]]:
    """What is compared: (E, draws, probes) states, and (E, draws) numbers by name."""
    return paths.state_at(np.multiply.outer(paths.end_time, PROBES)), {
        "number of stays": paths.n_stays.astype(float),
        "first exit": first_exit(paths),
        "last entry": paths.last_entry,
        "complete-data density": density,
    }


def _sample(
    item: tuple[Cohort, np.random.Generator],
    model: HASMM,
    draws: int,
    chains: int,
    max_stays: int | None,
) -> tuple[list[tuple[Ints, Floats]], dict[str, float]]:
    from hasmm_ppl.checks.reference_pymc import sample_chains

    episode, rng = item
    target = _target(model, episode)
    cap, typical = _cap(target, max_stays), 1 + _expected_sojourns(target)
    for effort in EFFORTS:
        moves = math.ceil(effort * min(typical, cap))
        try:
            sampled = sample_chains(
                target, cap=cap, moves=moves, draws=draws, chains=chains, rng=rng
            )
        except InputError as error:
            raise InputError(f"episode {episode.episodes[0]}: {error}") from None
        density = np.array([[log_density(target, *path) for path in sampled]])
        at_cap = float(np.mean([len(state) == cap for state, _ in sampled]))
        sampled = [as_path(target, model.n_states, *path) for path in sampled]
        paths = Paths.from_stays(
            [sampled], episodes=episode.episodes, states=model.states, end_time=episode.end_time
        )
        r_hat, effective = _diagnose(*_path_features(paths, density), chains)
        if r_hat <= MAX_R_HAT and effective >= 0.4 * draws * chains:
            break
    return sampled, {
        "r_hat": r_hat,
        "effective_draws": effective,
        "max_stays": cap,
        "mass_at_cap": at_cap,
        "moves_per_draw": moves,
    }


def _diagnose(states: Ints, numbers: dict[str, Floats], chains: int) -> tuple[float, float]:
    """ArviZ's largest R-hat and smallest bulk ESS, over the features that vary."""
    arviz = require("arviz", "bayes")
    r_hat, effective = [1.0], [float(states.shape[1])]
    for feature in (*states[0].T, *(number[0] for number in numbers.values())):
        # Single precision merges the values that differ by rounding alone.
        by_chain = feature.astype(np.float32).astype(float).reshape(chains, -1)
        if np.ptp(by_chain) > 0:
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat.append(float(arviz.rhat(by_chain, method="z_scale")))
                effective.append(float(arviz.ess(by_chain, method="bulk")))
    return max(r_hat), min(effective)


def _target(model: HASMM, episode: Cohort) -> Target:
    name, measurements = episode.episodes[0], int((~np.isnan(bind(model, episode).values)).sum())
    if episode.end_time[0] == 0:
        raise InputError(f"episode {name} has no length, so there is no path to sample")
    if episode.n_observations > MAX_OBSERVATIONS or measurements > MAX_MEASUREMENTS:
        raise InputError(
            f"episode {name} is too long for the dense reference, which takes up to "
            f"{MAX_OBSERVATIONS:,} observations and {MAX_MEASUREMENTS:,} measurements"
        )
    return target_of(next(evidence_by_episode(model, episode)), model.allowed)


def _expected_sojourns(target: Target) -> float:
    """The episode's length over the shortest mean sojourn of any transient state."""
    transient = np.isfinite(target.eta[0]).any(axis=1)
    return target.end_time * float((target.rate / target.shape)[transient].max(initial=0.0))


def _cap(target: Target, max_stays: int | None) -> int:
    if max_stays is None:
        expected = _expected_sojourns(target)
        spread = math.sqrt((1 + expected) / min(target.shape.min(), 1.0))
        max_stays = math.ceil(8 + 1.5 * expected + 6 * spread)
    if check_count("max_stays", max_stays) > MAX_SOJOURNS:
        raise InputError(f"max_stays is {max_stays:,}, which is over the limit of {MAX_SOJOURNS:,}")
    return max_stays


def compare_with_reference(
    sampler: PathSampler,
    model: HASMM,
    cohort: Cohort,
    *,
    reference: Reference | None = None,
    draws: int = 4000,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    executor: Any = None,
) -> xr.Dataset:
    """Test whether `sampler` and the PyMC reference give the same probabilities to many events.

    The events are that the path is in each state at each of seven times, and that the number of
    sojourns, the first exit time, the last entry time or the complete-data density is at most one
    of its pooled quantiles. Each event gets Fisher's exact test, which suits rare events, on counts
    divided by the autocorrelation time, which allows for correlated draws.

    Parameters
    ----------
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    model : HASMM
    cohort : Cohort
        A few short episodes.
    reference : Reference, optional
        Give one to share it between samplers. By default `reference_posterior` makes it.
    draws : int
        The number of paths that the sampler draws for each episode, at least 20.
    seed, false_alarm_rate
        As for `calibrate_paths`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It is passed to `reference_posterior`.

    Returns
    -------
    xarray.Dataset
        The check's result. Each `quantity` is an event, with its probability under the `sampler`
        and under the `reference`.

    Raises
    ------
    InputError
        If the reference belongs to another model or cohort, or as `reference_posterior` does.
    """
    check_count("draws", draws, minimum=20)
    check = Check("comparison with the reference", sampler, seed, false_alarm_rate)
    for_sampler, for_reference = check.generator().spawn(2)
    records = bind(model, cohort)
    paths = draw_paths(sampler, model, cohort, draws, for_sampler)
    if reference is None:
        reference = reference_posterior(model, cohort, seed=for_reference, executor=executor)
    known = reference.paths
    if known.states != model.states or not np.array_equal(known.end_time, cohort.end_time):
        raise InputError("the reference belongs to another model or cohort")

    density = complete_log_density(model, records, paths)
    states, numbers = _path_features(paths, density)
    known_states, known_numbers = _path_features(known, complete_log_density(model, records, known))
    tables, effective = [], []
    for e, episode in enumerate(reference.diagnostics.episode.values):
        pooled = {name: np.append(numbers[name][e], known_numbers[name][e]) for name in numbers}
        pooled_states = np.vstack([states[e], known_states[e]])
        labels, events = zip(
            *_events(model, cohort.end_time[e], pooled_states, pooled), strict=True
        )
        chains = np.array([*states[e].T, *(number[e] for number in numbers.values())], np.float32)
        effective.append(draws / longest_autocorrelation_time(chains))
        table = _test(
            np.split(np.array(events), [draws], axis=1),
            [effective[-1], float(reference.diagnostics.effective_draws[e])],
        )
        tables.append(pd.DataFrame(labels).assign(episode=episode, **table))

    frame = pd.concat(tables)
    frame["quantity"] = "episode " + frame.episode + ": " + frame.pop("event")
    frame = frame.drop_duplicates("quantity")
    sizes = frame.pop("size"), frame.pop("reference_size")
    frame["detectable"] = detectable_difference(
        frame.reference, *sizes, false_alarm_rate / len(frame)
    )
    measure = "sampler's probability minus the reference's"
    tests = quantity_table(frame.pop("quantity"), measure, **frame.to_dict("series"))
    tests = tests.set_coords(["episode", "kind", "state", "at"])
    diagnostics = reference.diagnostics.assign(sampler_effective_draws=("episode", effective))
    tests = tests.merge(diagnostics.rename(episode="reference_episode"))

    impossible, doubts = impossible_paths(cohort, paths, density), reference.doubts
    if min(effective) < MIN_EFFECTIVE_DRAWS:
        doubts.append(f"the sampler has only {min(effective):.0f} effective draws for some episode")
    count, flaws = int(impossible.sum()), flaw_of(model, cohort, paths, impossible)
    return check.conclude(tests, impossible=count, flaws=flaws, doubts=doubts, draws=draws)


def _events(
    model: HASMM, end_time: float, states: Ints, numbers: dict[str, Floats]
) -> Iterator[tuple[dict[str, Any], Bools]]:
    for time, state in zip(PROBES * end_time, states.T, strict=True):
        for i, name in enumerate(model.states):
            event = f"in {name} at time {time:.4g}"
            yield {"event": event, "kind": "state", "state": name, "at": time}, state == i
    for kind, values in numbers.items():
        for at in np.unique(np.quantile(values, QUANTILES, method="lower")):
            # All paths of one sojourn have the same length and density, apart from rounding.
            below = (values <= at) | np.isclose(values, at, rtol=1e-9, atol=0)
            if not below.all():
                event = f"{kind} at most {at:.6g}"
                yield {"event": event, "kind": kind, "state": "", "at": at}, below


def _test(events: list[Bools], effective: list[float]) -> dict[str, Floats]:
    """A rare event's autocorrelation is underestimated, so sizes are capped at `effective`."""
    p, q = (side.mean(axis=1) for side in events)
    n, m = (
        np.fmin(side.shape[1] / autocorrelation_time(side), most)
        for side, most in zip(events, effective, strict=True)
    )
    pooled = (p * n + q * m) / (n + m)
    return {
        "p_value": two_proportions_p_value(p * n, n, q * m, m),
        "effect_size": p - q,
        "sampler": p,
        "reference": q,
        "size": n,
        "reference_size": m,
        "standard_error": np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / m)),
    }
