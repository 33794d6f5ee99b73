"""Synthetic episodes for the checks: the example model, and how episodes are observed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import match
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data import Cohort, Simulation, simulate
from hasmm_ppl.data.simulation import outside_covariates
from hasmm_ppl.data.timing import timed_exactly
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters, Transform
from hasmm_ppl.model.parameters import EFFECT_KINDS
from hasmm_ppl.model.summaries import mean_stays, reading_moments, time_to_end


def example_model() -> HASMM:
    """A model of four states and two streams, in which every part affects the posterior.

    The states overlap, so that the data do not hide errors in the hidden chain. Sojourn shapes
    range from 0.7 to 5, transition probabilities depend on the sojourn time, and measurements
    are correlated between streams and over time.

    Returns
    -------
    HASMM
        It is invented, and describes no real cohort.
    """
    shape, mean_stay = np.array([2.0, 5.0, 0.7, 1.5]), np.array([4.0, 4.0, 3.0, 4.0])
    parameters = Parameters.neutral(
        4,
        2,
        initial=[0.05, 0.55, 0.35, 0.05],
        shape=shape,
        rate=shape / mean_stay,
        eta=[[0, 0, 0, 0], [-2.0, 0, 0, -1.5], [-1.5, 0, 0, -2.5], [0, 0, 0, 0]],
        beta=[[0, 0, 0, 0], [0.3, 0, 0, -0.1], [-0.2, 0, 0, 0.45], [0, 0, 0, 0]],
        mean=[[-1.0, -0.5], [-0.3, 0.4], [0.5, -0.2], [1.2, 0.8]],
        covariance=[[[1.0, r], [r, 1.0]] for r in (0.5, 0.7, -0.6, 0.6)],
        noise_variance=0.15,
        length_scale=[[5.0], [4.0], [2.0], [3.0]],
        sampling_rate=0.6,
        sampling_observed=0.75,
    )
    return HASMM(
        states=("recovered", "settled", "unsettled", "deteriorated"),
        streams=("x", "y"),
        adverse="deteriorated",
        allowed=np.array([[0, 0, 0, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 0, 0]], bool),
        kernels=("squared_exponential",) * 4,
        sampling="simulation",
        parameters=parameters,
    )


@dataclass(frozen=True, kw_only=True)
class Design:
    """How the synthetic episodes behind a check are observed.

    By default episodes have few observations. That is quick, and it exposes faults that dense data
    would hide.

    Parameters
    ----------
    observations : float or None
        The approximate limit on the mean number of observations in an episode. None keeps the
        model's sampling rate. Informative measurement is stopped early rather than slowed, since
        its rates are parameters.
    censored : float
        Proportion of episodes with a limit on follow-up, uniform up to twice the mean length.
    stopped : float
        Proportion of episodes with such a limit on measurement, but not on follow-up.
    known : float
        Proportion of observations at which the state, or a set that contains it, is known.
    exact : float
        Proportion of episodes whose transitions are timed exactly: half of them throughout, and the
        rest between two times that are uniform up to the mean length.
    late : float
        Proportion of episodes with delayed entry, at a time uniform up to half the mean length.
    intervals : float
        Proportion of episodes whose ending is interval-censored. It is noticed at the next
        observation or follow-up visit, and visits come twice in a mean length.
    covariates : mapping, optional
        Columns, such as a cohort's, whose rows are drawn with replacement. By default levels are
        equally likely, and numeric covariates are normal, with a spread that suits their effects.
        A time-varying covariate that the model does not emit is drawn afresh at about half of the
        observations.

    Raises
    ------
    InputError
        If a proportion is outside [0, 1], or the columns of covariates differ in length.
    """

    observations: float | None = 10
    censored: float = 0.4
    stopped: float = 0.0
    known: float = 0.0
    exact: float = 0.0
    late: float = 0.0
    intervals: float = 0.0
    covariates: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.observations is not None:
            check_positive("observations", self.observations)
        for name in ("censored", "stopped", "known", "exact", "late", "intervals"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a proportion from 0 to 1, not {getattr(self, name)!r}")
        if self.covariates and len({len(column) for column in self.covariates.values()}) > 1:
            raise InputError("the columns of covariates must all have the same length")

    def simulate(
        self,
        model: HASMM,
        episodes: int,
        rng: np.random.Generator,
        *,
        like: HASMM | None = None,
        changing: Ints | None = None,
    ) -> Simulation:
        """Simulate episodes from a model, and observe them in this way.

        Parameters
        ----------
        model : HASMM
        episodes : int
        rng : numpy.random.Generator
        like : HASMM, optional
            The model for which rates and limits are chosen; by default `model`. When the parameters
            are being inferred, a design chosen for the true ones would leak information about them.
        changing : ndarray of int, optional
            For each episode, the number of initial observations at which a covariate that the model
            does not emit can change. By default it can change at every observation.
        """
        like = like or model
        length, p = mean_length(like), like.parameters
        censor_at, until = (
            np.where(rng.random(episodes) < share, 2 * length * (1 - rng.random(episodes)), np.inf)
            for share in (self.censored if model.outcomes else 1.0, self.stopped)
        )
        if self.observations is not None and model.informative:
            until = np.minimum(until, 3 * self.observations / p.sampling_rate.mean())
        entry, every = np.zeros(episodes), None
        if self.late:
            entry = rng.random(episodes) * np.minimum(length / 2, censor_at)
            entry[rng.random(episodes) >= self.late] = 0.0
        if self.intervals:
            every = np.where(rng.random(episodes) < self.intervals, length / 2, np.inf)
        covariates = self._covariates(like, episodes, rng)
        if changing is not None:
            for key in (match(name, covariates) or name for name in outside_covariates(model)):
                sources = zip(np.broadcast_to(covariates[key], episodes), changing, strict=True)
                covariates[key] = [partial(_at_first, *source) for source in sources]
        simulation = simulate(
            model,
            episodes,
            seed=rng,
            rate=self.rate(like),
            censor_at=censor_at,
            observed_until=until,
            covariates=covariates,
            entry_time=entry,
            checked_every=every,
        )
        simulation = _reveal_states(simulation, self.known, rng) if self.known else simulation
        return _time_exactly(simulation, self.exact, length, rng) if self.exact else simulation

    def rate(self, model: HASMM) -> float | None:
        """The rate of observation times, or None if it is left to the model.

        :meta private:
        """
        if self.observations is None or model.informative:
            return None
        usual = model.parameters.sampling_rate[0] if model.sampling else np.inf
        return min(usual, self.observations / mean_length(model))

    def _covariates(self, model: HASMM, episodes: int, rng: np.random.Generator) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        if self.covariates:
            rows = rng.integers(len(next(iter(self.covariates.values()))), size=episodes)
            columns = {name: np.asarray(column)[rows] for name, column in self.covariates.items()}
        for covariate in model.covariates:
            if covariate.name in outside_covariates(model) and not match(
                covariate.name, list(columns)
            ):
                transform = model.transforms.get(covariate.name, Transform())
                columns[covariate.name] = partial(
                    _covariate_values, covariate.centre, _spread(model, covariate.name), transform
                )
            elif not covariate.by_episode or self.covariates:
                continue
            elif covariate.levels:
                columns[covariate.name] = rng.choice(covariate.levels, episodes)
            else:
                columns[covariate.name] = rng.normal(
                    covariate.centre, _spread(model, covariate.name), episodes
                )
        return columns


def _spread(model: HASMM, term: str) -> float:
    """The change in a term that makes its largest effect 1."""
    p, spread = dict(model.parameters), np.sqrt(reading_moments(model)[1])[..., None]
    p["mean_effect"] = p["mean_effect"] / np.where(spread > 0, spread, 1.0)
    effects = (p[kind.name] for kind in EFFECT_KINDS.values() if kind.name in p)
    return 1 / (max(np.abs(each[..., model.terms.index(term)]).max() for each in effects) or 1.0)


def _covariate_values(
    centre: float, spread: float, transform: Transform, times: Floats, rng: np.random.Generator
) -> Floats:
    value, skipped = rng.normal(size=(len(times), 2)).T
    return transform.invert(np.where(skipped > 0, np.nan, centre + spread * value))


def _at_first(source: Any, rows: int, times: Floats, rng: np.random.Generator) -> Any:
    """A covariate that is measured only at an episode's first `rows` observations."""
    return np.nan if len(times) > rows else source(times, rng) if callable(source) else source


def generative(model: HASMM) -> HASMM:
    """The model without what cannot be simulated: clipping, a power, or fixed covariates."""
    if not isinstance(model, HASMM):
        raise InputError(f"expected a HASMM, not {type(model).__name__}")
    logs = {stream: Transform(log=True) for stream, t in model.transforms.items() if t.log}
    return model.replace(transforms=logs, emission_power=1.0, future="forecast")


def mean_length(model: HASMM) -> float:
    """The expected length of an episode; without absorbing states, the sum of the mean sojourns."""
    if not model.outcomes:
        return float(mean_stays(model).sum())
    return float(model.parameters.initial @ time_to_end(model))


def states_at_observations(simulation: Simulation) -> Ints:
    """(n,) the true state at each observation."""
    cohort, paths = simulation.cohort, simulation.paths
    state = np.empty(cohort.n_observations, np.int64)
    for e in range(len(cohort)):
        rows, stays = cohort.rows(e), slice(paths.offsets[e], paths.offsets[e + 1])
        stay = np.searchsorted(paths.start[stays], cohort.times[rows], side="right") - 1
        state[rows] = paths.state[stays][stay]
    return state


def histories(cohort: Cohort, rows: Ints, *, inclusive: bool) -> Cohort:
    """For each row, the history of its episode up to that row, which is kept if `inclusive`."""
    episode = cohort.episode_of_observation[rows]
    counts = rows - cohort.offsets[episode] + inclusive
    offsets = np.append(0, np.cumsum(counts))
    kept = np.repeat(cohort.offsets[episode] - offsets[:-1], counts) + np.arange(offsets[-1])
    known = cohort.known_states
    return cohort.replace(
        episodes=np.arange(len(rows)),
        offsets=offsets,
        times=cohort.times[kept],
        values=cohort.values[kept],
        exact=cohort.exact[kept],
        end_time=cohort.times[rows],
        outcome=(None,) * len(rows),
        entry_time=np.zeros(len(rows)),
        ended_after=np.full(len(rows), np.nan),
        observed_until=np.minimum(cohort.times[rows], cohort.observed_until[episode]),
        known_states={new: known[old] for new, old in enumerate(kept) if old in known},
        covariates={name: column[episode] for name, column in cohort.covariates.items()},
    )


def _time_exactly(
    simulation: Simulation, share: float, length: float, rng: np.random.Generator
) -> Simulation:
    chosen = np.flatnonzero(rng.random(len(simulation.cohort)) < share)
    window = np.sort(length * rng.random((len(chosen), 2)))
    window[rng.random(len(chosen)) < 0.5] = 0, np.inf
    cohort = timed_exactly(simulation.cohort, simulation.paths, chosen, *window.T)
    return Simulation(cohort, simulation.paths)


def _reveal_states(simulation: Simulation, share: float, rng: np.random.Generator) -> Simulation:
    """Partition the states at random, and reveal only which part holds the true state."""
    names, state = np.array(simulation.paths.states, object), states_at_observations(simulation)
    known = {}
    for row in np.flatnonzero(rng.random(len(state)) < share):
        group = rng.permutation(len(names)) % rng.choice([2, len(names)])
        known[int(row)] = frozenset(names[group == group[state[row]]])
    return Simulation(simulation.cohort.replace(known_states=known), simulation.paths)
