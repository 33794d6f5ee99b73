"""What to fit, and the tuning of the two kinds of fit."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hasmm_ppl._arguments import check_count, check_positive
from hasmm_ppl._names import names_in
from hasmm_ppl.errors import InputError


@dataclass(frozen=True)
class Specification:
    """What kind of model to fit. `fit`, `choose_n_states`, `bayes` and the commands share it.

    Each of them also takes these fields as keywords, which are shorthand for one.

    Parameters
    ----------
    n_states : int, optional
        Counts the absorbing states too, one for each outcome in the cohort. Without it, the
        cohort's known states are the transient ones.
    adverse : str, optional
        The outcome that risk refers to; needed unless there is only one.
    kernel : str, optional
        "squared_exponential" (the default), "matern12", "matern32", "matern52", "white", or
        another that is registered.
    log : iterable of str
        Streams to take logarithms of. The model keeps its transforms.
    clip : float or mapping, optional
        The tail probability to clip from all streams, or from those named.
    independent : bool
        Uncorrelated streams with a length scale each, for wide, sparse records.
    informative : bool
        Let the times and patterns of measurement depend on the state.
    covariates : iterable of str, or mapping
        Those of the cohort's covariates that act on the model. A mapping gives them by transition,
        as in ``{"* -> died": ["age"], "well -> ill": ["treatment"]}``, and they act on hazards.
    hazards : str or mapping, optional
        The law of a hazard for each transition: "exponential", "weibull" or any other sojourn
        distribution. It is one for all, or by transition, where "*" stands for any state or for all
        the rest. Endings are then instant, and covariates have proportional hazards.
    stays : str or mapping, optional
        The name of a sojourn distribution, for all states or by state. The default is "gamma".
    families : str or mapping, optional
        The name of an emission family, for all streams or by stream. The default is
        "gaussian_process", and for text or a flag of 0 and 1 "categorical". Any other stream with a
        fifth of its measurements at one value has no default in a fit of the likelihood. In either
        mapping, "*" stands for all that are not named. A stream whose family is None is not
        emitted, but can still be `varying`.
    heavy_tails : bool
        Student t measurements under "trajectory", and negative binomial ones under "count".
    endings : str, optional
        The sojourn distribution of the absorbing states. With "instant", an episode ends on
        entering one.
    varying : iterable of str
        Streams whose latest measurements act as covariates. They are emitted too; see `families`.
    cuts : iterable of float
        Times since the episode's start at which the hazards change. The period between them is a
        category, named "period", which acts as a covariate does.
    growing : mapping, optional
        Covariates that rise with time, each with the length of its steps, as in ``{"age": 1}``. The
        cohort has their values at time 0, in the unit of its times.
    effects : iterable of str
        The kinds of effect that covariates have, among "initial", "stay", "transitions", "mean"
        and "hazard". The default is the first four.
    moves : mapping, optional
        For each transient state, those that can follow it. This names all the states, and the
        transient ones keep this order.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> hp.Specification(4, adverse="died", kernel="matern12", log="bili").log
    ('bili',)
    """

    n_states: int | None = None
    _: dataclasses.KW_ONLY
    adverse: str | None = None
    kernel: str | None = None
    log: Iterable[str] = ()
    clip: float | Mapping[str, float] | None = None
    independent: bool = False
    informative: bool = False
    covariates: Iterable[str] | Mapping[str, Iterable[str]] = ()
    hazards: str | Mapping[str, str] | None = None
    stays: str | Mapping[str, str] | None = None
    families: str | Mapping[str, str | None] | None = None
    heavy_tails: bool = False
    endings: str | None = None
    varying: Iterable[str] = ()
    cuts: Iterable[float] = ()
    growing: Mapping[str, float] | None = None
    effects: Iterable[str] = ()
    moves: Mapping[str, Iterable[str]] | None = None

    def __post_init__(self) -> None:
        for name in ("log", "covariates", "varying", "effects"):
            if name == "covariates" and isinstance(given := self.covariates, Mapping) and given:
                vars(self)[name] = {str(k): names_in(each, name) for k, each in given.items()}
            else:
                vars(self)[name] = names_in(vars(self)[name], name)
        laws = self.hazards if isinstance(self.hazards, Mapping) else {"*": self.hazards}
        named = laws and all(isinstance(x, str) and x for pair in laws.items() for x in pair)
        if self.hazards is not None and not named:
            raise InputError(
                'hazards must be like "weibull" or {"well -> ill": "weibull", "*": "exponential"}, '
                f"not {self.hazards!r}"
            )
        cuts = self.cuts if isinstance(self.cuts, Iterable) else [self.cuts]
        vars(self)["cuts"] = tuple(check_positive("each of cuts", cut) for cut in cuts)
        if self.growing is not None:
            if not isinstance(self.growing, Mapping):
                raise InputError(f'growing must be like {{"age": 1}}, not {self.growing!r}')
            steps = self.growing.items()
            vars(self)["growing"] = {str(k): check_positive(f"growing[{k!r}]", x) for k, x in steps}
        if self.moves is not None:
            if not isinstance(self.moves, Mapping) or not self.moves:
                raise InputError(
                    f'moves must be like {{"well": ["ill", "died"]}}, not {self.moves!r}'
                )
            vars(self)["moves"] = {str(k): names_in(to, "moves") for k, to in self.moves.items()}

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """All that `covariates` names, for whichever transition."""
        given = self.covariates
        lists = given.values() if isinstance(given, Mapping) else [given]
        return tuple(dict.fromkeys(name for names in lists for name in names))


def specified(first: "Specification | int | None", **keywords: Any) -> Specification:
    """One specification from an object or a number of states, and keywords that amend it."""
    plain = vars(Specification())
    for name in keywords.keys() - plain.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    base = first if isinstance(first, Specification) else Specification(first)
    amended = vars(Specification(**keywords))
    return dataclasses.replace(base, **{k: v for k, v in amended.items() if v != plain[k]})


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
