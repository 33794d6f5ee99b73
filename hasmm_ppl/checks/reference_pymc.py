"""One episode's path as a PyMC model, and the step method that moves between numbers of sojourns.

The model has room for K sojourns. `n_stays` of them are in use, with the states `state` and
durations in proportion to `length`. The priors on these three are only a base measure: a potential
divides it out and multiplies by the complete-data density.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep

from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.checks.driver import seed_from
from hasmm_ppl.checks.reversible_jump import (
    AGES,
    LOG_AGE_STEP,
    NONE,
    Target,
    advance,
    starting_path,
)

Point = dict[str, np.ndarray]


def path_model(target: Target, cap: int) -> pm.Model:
    """The posterior over paths of at most `cap` sojourns. Any PyMC step method can sample it."""
    n_states, end_time = len(target.shape), target.end_time
    with pm.Model() as model:
        n = pm.DiscreteUniform("n_stays", 1, cap)
        state = pm.Categorical("state", np.full(n_states, 1 / n_states), shape=cap)
        length = pm.Exponential("length", 1.0, shape=cap, default_transform=None)
        duration = end_time * length[:n] / length[:n].sum()
        log_base = pt.gammaln(n) - (n - 1) * np.log(end_time) - n * np.log(n_states)
        pm.Potential("complete_data", complete_data(target, state[:n], duration) - log_base)
    return model


def complete_data(target: Target, state: Any, duration: Any) -> Any:
    """log p(path, data) as a PyTensor expression."""
    t = SimpleNamespace(**{k: pt.as_tensor(v) for k, v in target._asdict().items() if np.ndim(v)})
    edges = pt.minimum(pt.concatenate([[0.0], pt.cumsum(duration)]), target.end_time)
    period = (t.changes[None, :] < edges[:, None]).sum(axis=1)
    begins, ends = (period[:-1], state), (period[1:], state)
    lead = t.origin[ends] - t.origin[begins] + (t.speed[ends] - t.speed[begins]) * edges[:-1]
    age = lead + t.speed[ends] * duration

    following = pt.concatenate([state[1:], [target.outcome]]) if target.instant else state[1:]
    moved = pt.arange(following.shape[0])
    logit = (t.eta[ends] + t.beta[state] * duration[:, None])[moved]
    chosen = logit[moved, following]
    odds = pt.exp(logit - chosen[:, None]).sum(axis=1)
    transitions = pt.switch(pt.isinf(chosen), -np.inf, -pt.log(odds))

    place = (pt.log(age) - target.least_log_age) / LOG_AGE_STEP
    k = pt.clip(place, 0, AGES - 2).astype("int64")
    low, high = t.excess[:, state, k], t.excess[:, state, k + 1]
    excess = low + (high - low) * (place - k)
    a, x = t.shape[state], t.rate[state] * age
    sojourns = a * pt.log(x) - x - pt.gammaln(a) + pt.log(t.speed[ends] / age) + excess[0]
    ending = sojourns[-1]
    if target.gone != NONE:
        ending = pt.switch(edges[-2] > target.ended_after, 0.0, -np.inf)
    if target.outcome == CENSORED:
        ending = pt.log(pt.gammaincc(a[-1], x[-1])) + excess[1, -1]
    elif not target.instant:
        ending = pt.switch(pt.eq(state[-1], target.outcome), ending, -np.inf)

    first = (t.times[None, :] < edges[:-1, None]).sum(axis=1)
    stop = pt.concatenate([first[1:], [len(target.times)]])
    watched = pt.diff(pt.minimum(edges, target.observed_until))
    data = t.log_observations[state, first, stop] - t.silence_rate[state] * watched
    return t.log_initial[state[0]] + transitions.sum() + sojourns[:-1].sum() + ending + data.sum()


class ReversibleJump(BlockedStep):
    """Many Metropolis-Hastings updates of the sojourns in use, then a Gibbs draw of the rest."""

    name = "reversible_jump"

    def __init__(self, vars: list[Any], *, target: Target, moves: int, **_pymc: Any) -> None:
        self.vars, self.target, self.moves = vars, target, moves
        self.rng = np.random.default_rng()  # pm.sample seeds this for each chain.

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        n, state = int(point["n_stays"]), point["state"].astype(np.int64)
        duration = point["length"] * (self.target.end_time / point["length"][:n].sum())
        n = advance(self.target, state, duration, n, self.moves, self.rng)
        return point_of(self.target, state[:n], duration[:n], len(state), self.rng), [{}]


def point_of(
    target: Target, state: Ints, duration: Floats, cap: int, rng: np.random.Generator
) -> Point:
    """The model's variables, drawn given the path."""
    n = len(state)
    used = duration * (rng.gamma(n) / target.end_time)
    return {
        "n_stays": np.array(n),
        "state": np.concatenate([state, rng.integers(len(target.shape), size=cap - n)]),
        "length": np.concatenate([used, rng.exponential(size=cap - n)]),
    }


def sample_chains(
    target: Target, *, cap: int, moves: int, draws: int, chains: int, rng: np.random.Generator
) -> list[tuple[Ints, Floats]]:
    """The states and durations of every draw, chain after chain."""
    starts = [point_of(target, *starting_path(target, cap, rng), cap, rng) for _ in range(chains)]
    with _interpreted_and_quiet(), path_model(target, cap) as model:
        trace = pm.sample(
            draws,
            tune=max(draws // 10, 50),
            chains=chains,
            cores=1,
            step=ReversibleJump(model.value_vars, target=target, moves=moves),
            initvals=starts,
            random_seed=seed_from(rng),
            progressbar=False,
            compute_convergence_checks=False,
        )
    columns = (
        np.concatenate(trace["posterior"][name].values) for name in ("n_stays", "state", "length")
    )
    return [
        (state[:n], length[:n] * (target.end_time / length[:n].sum()))
        for n, state, length in zip(*columns, strict=True)
    ]


@contextmanager
def _interpreted_and_quiet() -> Iterator[None]:
    """PyMC evaluates the graph only at the starting points, which is not worth a compilation."""
    log = logging.getLogger("pymc")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield
    finally:
        log.setLevel(level)
