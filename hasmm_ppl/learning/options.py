"""The arguments of a fit, and the options that tune it."""

import math
from dataclasses import dataclass
from numbers import Real

from hasmm_ppl._arguments import check_count, check_positive
from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Pass as ``fit(..., options=FitOptions(restarts=16))``. None means chosen from the data.

    Parameters
    ----------
    restarts : int, optional
        Starting values to try when no `start` is given. The default is 3, or under MCEM 8, and 4
        for long, wide episodes. Fewer than 3 ask for a quick fit.
    max_iterations : int, optional
        Most iterations after the start is chosen, each a row of `Fit.trace`.
    tolerance : float, optional
        The fit has converged once the cohort's log-likelihood gains less than this, in nats.
    max_draws : int, optional
        Most paths that MCEM draws for an episode.
    batch_size : int, optional
        Episodes in a mini-batch. The cohort's size, or more, turns mini-batches off.
    variance_floor : float
        Least variance, as a share of the square of each stream's spread.
    tol : float
        Error allowed in each episode's log-likelihood, where it is computed and not sampled.

    Raises
    ------
    InputError
        If a value is not positive, or `variance_floor` is outside [1e-10, 1).
    """

    restarts: int | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    max_draws: int | None = None
    batch_size: int | None = None
    variance_floor: float = 1e-4
    tol: float = 1e-4

    def __post_init__(self) -> None:
        for name in ("restarts", "max_iterations", "max_draws", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        check_positive("tol", self.tol)
        if not 1e-10 <= check_positive("variance_floor", self.variance_floor) < 1:
            raise InputError(f"variance_floor must lie in [1e-10, 1), not {self.variance_floor}")


@dataclass(frozen=True, kw_only=True)
class PrognosisOptions:
    """Pass as ``fit(..., objective="prognosis", options=PrognosisOptions(passes=20))``.

    Parameters
    ----------
    passes : int
        Passes over the adverse episodes. The step size falls to zero along them.
    validation : float
        Share of the episodes held out to choose the best pass. With 0, the last pass is kept.
    patience : int
        Stop after this many passes without a lower validation loss.
    likelihood_weight : float
        Weight of the log-likelihood per measurement, which ties the states to the data.
    alarm_weight : float
        Weight of the log loss of each episode's highest risk, which is what raises an alarm.
    teacher_weight : float
        If `fit` is given a teacher: the share of its risk in each target, beside the outcome.
    window : float, optional
        Count only the risks in this last stretch of each episode's observations.
    dropout : float
        Probability that a stream is hidden from an episode in a step, against overfitting. Only its
        emission is: as a varying covariate it still acts.
    others_per_adverse : float
        How many other episodes a pass draws for each adverse one. Weights make up for the rest.
    late_states : int, optional
        Without a `start`: make this many of the transient states late, and let the others be
        entered only at time 0, so that their age is the clock. None allows every transition.
    late_after : float, optional
        With `late_states`: start from a model in which early sojourns that outlast this time end in
        a late state, and shorter ones hardly ever do.
    acute_states : int
        With `late_states`: make this many more states acute. They are brief, and lead to each
        other, so they follow what has happened lately.
    batch_size : int, optional
        Episodes in a step. None takes a thirtieth of a pass, between 8 and 128.
    learning_rate : float
        Adam's first step size, in each stream's spreads.

    Raises
    ------
    InputError
        If a value is out of its range, or `late_after` or `acute_states` comes without
        `late_states`.
    """

    passes: int = 12
    validation: float = 0.15
    patience: int = 4
    likelihood_weight: float = 0.01
    alarm_weight: float = 0.0
    teacher_weight: float = 0.9
    window: float | None = None
    dropout: float = 0.2
    others_per_adverse: float = 4.0
    late_states: int | None = None
    late_after: float | None = None
    acute_states: int = 0
    batch_size: int | None = None
    learning_rate: float = 0.02

    def __post_init__(self) -> None:
        check_count("passes", self.passes)
        check_count("patience", self.patience)
        check_positive("others_per_adverse", self.others_per_adverse)
        check_positive("learning_rate", self.learning_rate)
        if check_positive("teacher_weight", self.teacher_weight) > 1:
            raise InputError(f"teacher_weight is a share, at most 1, not {self.teacher_weight!r}")
        if self.window is not None:
            check_positive("window", self.window)
        if self.late_states is not None:
            check_count("late_states", self.late_states, 0)
        if self.late_after is not None:
            check_positive("late_after", self.late_after)
            if not self.late_states:
                raise InputError("late_after needs at least one of late_states")
        if check_count("acute_states", self.acute_states, 0) and self.late_states is None:
            raise InputError("acute_states needs late_states, which may be 0")
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        for name in ("validation", "dropout", "likelihood_weight", "alarm_weight"):
            limit = math.inf if name.endswith("weight") else 1
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and 0 <= value < limit):
                raise InputError(f"{name} must lie in [0, {limit}), not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `fit` that both of its objectives use."""

    cohort: Cohort
    records: Records
    """The cohort bound to `start`, with its case weights."""
    start: HASMM
    is_blank: bool
    """Whether `start` gives only the structure, so that the fit must find starting values."""
    reorder: bool
    """Whether the states came with no order, and are to be sorted by risk."""
    fixed: tuple[str, ...]
    tied: tuple[tuple[str, ...], ...]
    weights: str | None
    seed: Seed
    progress: bool | None
    checkpoint: PathLike | None
    workers: int | None

    @property
    def mean_weight(self) -> float:
        return float(self.records.weight.mean())
