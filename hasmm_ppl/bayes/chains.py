"""Running chains, by each route."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arguments import check_count, check_probability, require
from hasmm_ppl._progress import silent_threads
from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.laplace import Gaussian, dispersed_start
from hasmm_ppl.bayes.inference.steps import FFBS, Marginal
from hasmm_ppl.errors import InputError

ROUTES = ("marginal", "ffbs", "laplace")
# With draws=None, the lengths at which the chains are examined.
ROUNDS = (300, 450, 700, 1000, 1500, 2000, 3000, 4000)

# ArviZ's name for each statistic, then PyMC's and nutpie's.
_STATISTICS = {
    "energy": ("energy", "energy"),
    "diverging": ("diverging", "diverging"),
    "n_steps": ("tree_size", "n_steps"),
    "tree_depth": ("depth", "depth"),
    "step_size": ("step_size_bar", "step_size_bar"),
    "acceptance_rate": ("mean_tree_accept", "mean_tree_accept"),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to sample; see `Sampler.sample`."""

    draws: int | None = 1000
    tune: int = 300
    chains: int = 2
    searches: int = 2
    thin: int = 1
    route: str = "marginal"
    nuts_sampler: str = "pymc"
    target_accept: float = 0.9

    def __post_init__(self) -> None:
        for name in ("tune", "chains", "thin"):
            check_count(name, getattr(self, name))
        check_count("searches", self.searches, minimum=0)
        if self.draws is not None:
            check_count("draws", self.draws)
        if self.route not in ROUTES:
            raise InputError(f"route is one of {list(ROUTES)}, not {self.route!r}")
        if self.nuts_sampler in ("numpyro", "blackjax"):
            raise InputError(
                f"{self.nuts_sampler} needs JAX, which cannot trace this likelihood's Numba code; "
                'use nuts_sampler="pymc" or "nutpie"'
            )
        if self.nuts_sampler not in ("pymc", "nutpie"):
            raise InputError(f'nuts_sampler is "pymc" or "nutpie", not {self.nuts_sampler!r}')
        if self.nuts_sampler == "nutpie":
            if self.route != "marginal":
                raise InputError(f'nutpie runs the route "marginal" only, not {self.route!r}')
            if self.draws is None:
                raise InputError("nutpie cannot lengthen a chain, so it needs a number of draws")
            require("nutpie", "nutpie")
        check_probability("target_accept", self.target_accept)


class Draws(NamedTuple):
    x: Floats
    """(chains, draws, size)"""
    log_likelihood: Floats
    """(chains, draws, E)"""
    statistics: dict[str, np.ndarray]
    """Each of (chains, draws)."""


def run(
    density: LogPosterior, modes: Sequence[Gaussian], plan: Plan, rng: np.random.Generator, bar: Any
) -> Iterator[Draws]:
    """All the draws so far, after each round. The chains start in each of the modes in turn."""
    threads = min(plan.chains, density.workers)
    own = LogPosterior(density.graph, density.likelihood, density.workers // threads)
    if plan.route == "laplace":
        table = _from_gaussian(modes[0], plan.chains, plan.draws or Plan.draws, rng)
        yield _as_draws(table, density, bar)
    elif plan.nuts_sampler == "nutpie":
        table = _with_nutpie(own, modes[0], plan, rng, threads, not bar.disable)
        yield _as_draws(_thinned(table, plan.thin), density, bar)
    else:
        for table in _with_pymc(own, modes, plan, rng, threads, bar):
            yield _as_draws(_thinned(table, plan.thin), density, bar)


def begin(bar: Any, phase: str, total: int | None = None) -> None:
    bar.total = total
    bar.set_description_str(phase, refresh=False)
    bar.reset()


def _as_draws(table: dict[str, Any], density: LogPosterior, bar: Any) -> Draws:
    """Evaluates the density at each draw, with a thread to a draw, if the chains have not."""
    x = table.pop("x")
    if "lp" not in table:
        begin(bar, "log-likelihoods", x.shape[0] * x.shape[1])
        single, found = LogPosterior(density.graph, density.likelihood), []
        with silent_threads(density.workers) as pool:
            for evaluation in pool.map(single.without_gradient, np.concatenate(x)):
                found.append(evaluation)
                bar.update()
        table["lp"] = np.reshape([each.value for each in found], x.shape[:2])
        table["by_episode"] = np.reshape([each.by_episode for each in found], (*x.shape[:2], -1))
    return Draws(x, table.pop("by_episode"), table)


def _thinned(table: dict[str, Any], thin: int) -> dict[str, Any]:
    """Keep the last of every `thin` steps. Mishaps and costs are those of all of them."""
    blocks = {name: table[name].reshape(len(table[name]), -1, thin) for name in _STATISTICS}
    kept = {name: b.max(axis=2) if b.dtype == bool else b[..., -1] for name, b in blocks.items()}
    if thin > 1:
        kept["step_energy"] = blocks["energy"]  # (chains, draws, thin), for BFMI.
    return table | kept | {"n_steps": blocks["n_steps"].sum(axis=2)}


def _from_gaussian(around: Gaussian, chains: int, draws: Any, rng: np.random.Generator) -> Any:
    z = rng.standard_normal((chains, draws, len(around.mean)))
    constant = np.linalg.slogdet(around.root)[1] + z.shape[2] * np.log(2 * np.pi) / 2
    return {"x": around.mean + z @ around.root.T, "lq": -(z**2).sum(axis=2) / 2 - constant}


class _Chain:
    """A chain that can be lengthened. It records statistics at every step, the rest at draws."""

    def __init__(
        self, density: LogPosterior, around: Gaussian, plan: Plan, rng: np.random.Generator
    ) -> None:
        self.graph, self.plan, self.done = density.graph, plan, 0
        self.step = (Marginal if plan.route == "marginal" else FFBS)(
            density=density,
            root=around.root,
            model=self.graph.model,
            target_accept=plan.target_accept,
            adapt_until=0.8 * plan.tune,  # The step size needs the rest to settle.
            rng=rng,
        )
        self.point = self.graph.point(dispersed_start(density, around, rng))
        self.record: dict[str, list[Any]] = defaultdict(list)

    def advance(self) -> None:
        if self.done == self.plan.tune:
            self.step.stop_tuning()
        with np.errstate(all="ignore"):
            self.point, [statistics] = self.step.step(self.point)
        self.done += 1
        if self.done > self.plan.tune:
            row = {name: statistics[own] for name, (own, _) in _STATISTICS.items()}
            if (self.done - self.plan.tune) % self.plan.thin == 0:
                row["x"] = self.graph.vector(self.point)
                row["lp"], _, row["by_episode"] = self.step.evaluate(row["x"])
            for name, value in row.items():
                self.record[name].append(value)


def _with_pymc(
    density: LogPosterior,
    modes: Sequence[Gaussian],
    plan: Plan,
    rng: np.random.Generator,
    threads: int,
    bar: Any,
) -> Iterator[dict[str, Any]]:
    starts = zip(itertools.cycle(modes), rng.spawn(plan.chains), strict=False)
    chains, stop = [_Chain(density, mode, plan, own) for mode, own in starts], threading.Event()

    def lengthen(chain: _Chain, length: int) -> None:
        try:
            while chain.done < length and not stop.is_set():
                chain.advance()
                bar.update()
        except BaseException:
            stop.set()
            raise

    for draws in (0, *(ROUNDS if plan.draws is None else [plan.draws])):
        length = plan.tune + draws * plan.thin
        phase = f"sampling, to {draws} draws" if draws else "tuning"
        begin(bar, phase, plan.chains * (length - chains[0].done))
        with silent_threads(threads) as pool:
            try:
                list(pool.map(lengthen, chains, itertools.repeat(length)))
            except BaseException:
                stop.set()
                raise
        if draws:
            yield {name: np.array([c.record[name] for c in chains]) for name in chains[0].record}


def _with_nutpie(
    density: LogPosterior,
    around: Gaussian,
    plan: Plan,
    rng: np.random.Generator,
    threads: int,
    progress: bool,
) -> dict[str, Any]:
    """nutpie adapts a diagonal metric, so it is given whitened coordinates."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def whitened(z: Floats) -> tuple[float, Floats]:
        value, slope = density(around.mean + around.root @ z)
        return value, slope @ around.root

    def start(seed: Any) -> np.ndarray:
        x = dispersed_start(density, around, np.random.default_rng(seed))
        return np.linalg.solve(around.root, x - around.mean)

    size, steps = len(around.mean), (plan.draws or 0) * plan.thin
    target = from_pyfunc(
        size,
        lambda: whitened,
        lambda *_: lambda z: {"x": around.mean + around.root @ z},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=start,
    )
    trace = nutpie.sample(
        target,
        draws=steps,
        tune=plan.tune,
        chains=plan.chains,
        cores=threads,
        seed=int(rng.integers(2**63)),
        target_accept=plan.target_accept,
        progress_bar=progress,
        save_warmup=False,
    )
    x = np.asarray(trace["posterior"]["x"])
    if x.shape[1] < steps or np.isnan(x).any():  # nutpie swallows Ctrl-C.
        raise KeyboardInterrupt
    statistics = trace["sample_stats"]
    table = {name: np.asarray(statistics[own]) for name, (_, own) in _STATISTICS.items()}
    return table | {"x": x[:, plan.thin - 1 :: plan.thin]}
