"""The structure of the model to fit, and the settings of the two kinds of fit."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hasmm_ppl._arguments import check_count, check_positive
from hasmm_ppl._names import names_in
from hasmm_ppl.errors import InputError


@dataclass(frozen=True)
class Specification:
    """The structure of a model to fit, for `fit`, `choose_n_states`, `bayes` and the commands.

    Each of those also takes these fields directly, as keywords.

    Parameters
    ----------
    n_states : int, optional
        The number of states, including an absorbing state for each outcome in the cohort. By
        default, the transient states are the cohort's known states.
    adverse : str, optional
        The outcome that risk refers to. It is required if there are several outcomes.
    kernel : str, optional
        The Gaussian process's kernel: "squared_exponential" (the default), "matern12", "matern32",
        "matern52", "white", or another that is registered.
    log : iterable of str
        The streams to model on the log scale. The model stores its transforms.
    clip : float or mapping, optional
        The tail probability at which to clip all streams, or those that are named.
    independent : bool
        Make the streams independent, with a length scale each. This suits wide, sparse records.
    informative : bool
        Let the times and patterns of measurement depend on the state.
    covariates : iterable of str, or mapping
        The cohort's covariates that enter the model. A mapping gives the covariates of each
        transition's hazard, as in ``{"* -> died": ["age"], "well -> ill": ["treatment"]}``.
    hazards : str or mapping, optional
        Give each transition a hazard: "exponential", "weibull" or that of any other sojourn
        distribution. Name one for all transitions, or one for each, where "*" stands for any state
        or for all the rest. Endings are then instant, and covariates have proportional hazards.
    stays : str or mapping, optional
        The name of a sojourn distribution, for all states or by state. The default is "gamma".
    families : str or mapping, optional
        The name of an emission family, for all streams or by stream. The default is "categorical"
        for text and binary streams, and otherwise "gaussian_process". A likelihood fit needs to be
        told the family of any other stream with a fifth of its measurements at one value. Here and
        in `stays`, "*" stands for all that are not named. A stream whose family is None is not
        emitted, but can still be `varying`.
    heavy_tails : bool
        Use Student t measurements under "trajectory", and negative binomial ones under "count".
    endings : str, optional
        The sojourn distribution of the absorbing states. With "instant", an episode ends on
        entering one.
    varying : iterable of str
        Streams whose latest measurements act as covariates. They are emitted too; see `families`.
    cuts : iterable of float
        Times since the episode's start at which the hazards change. The period between them
        becomes a categorical covariate, named "period".
    growing : mapping, optional
        Covariates that rise with time, each with the length of its steps, as in ``{"age": 1}``. The
        cohort has their values at time 0, in the unit of its times.
    effects : iterable of str
        The kinds of effect that covariates have, among "initial", "stay", "transitions", "mean"
        and "hazard". The default is the first four, or "hazard" alone if `hazards` is given.
    moves : mapping, optional
        The allowed transitions, as the states that can follow each transient state. This names all
        the states, and the transient ones keep this order.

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
            value = getattr(self, name)
            if name == "covariates" and isinstance(value, Mapping) and value:
                vars(self)[name] = {str(k): names_in(names, name) for k, names in value.items()}
            else:
                vars(self)[name] = names_in(value, name)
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
        """Every covariate that `covariates` names, for any transition."""
        choice = self.covariates
        lists = choice.values() if isinstance(choice, Mapping) else [choice]
        return tuple(dict.fromkeys(name for names in lists for name in names))


def specified(first: "Specification | int | None", **keywords: Any) -> Specification:
    """One specification from an object or a number of states, and keywords that amend it."""
    plain = vars(Specification())
    for name in keywords.keys() - plain.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    base = first if isinstance(first, Specification) else Specification(first)
    amended = vars(Specification(**keywords))
    return dataclasses.replace(base, **{k: v for k, v in amended.items() if v != plain[k]})


def _check_each(options: Any, check: Callable[[str, Any], object], *names: str) -> None:
    """Check these fields. A field may be None if that is its default."""
    for name in names:
        if getattr(options, name) is not None or getattr(type(options), name) is not None:
            check(name, getattr(options, name))


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The settings of a likelihood fit, as in ``fit(..., options=FitOptions(restarts=16))``.

    A setting that is None is chosen from the data.

    Parameters
    ----------
    restarts : int, optional
        The number of starting values to try when no `start` is given. The default is 3. Under MCEM
        it is 8, or 4 for episodes with many measurements. Fewer than 3 give a quicker search.
    max_iterations : int, optional
        The limit on iterations after the search. Each is a row of `Fit.trace`.
    tolerance : float, optional
        The fit has converged once the cohort's log-likelihood rises by less than this.
    max_draws : int, optional
        The limit on the number of paths that MCEM draws for each episode.
    batch_size : int, optional
        The number of episodes in a mini-batch. The cohort's size, or more, turns mini-batches off.
    variance_floor : float
        The smallest variance allowed, as a share of each stream's squared spread.
    tol : float
        The error allowed in each episode's log-likelihood, where it is computed and not sampled.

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
        _check_each(self, check_count, "restarts", "max_iterations", "max_draws", "batch_size")
        _check_each(self, check_positive, "tolerance", "tol")
        if not 1e-10 <= check_positive("variance_floor", self.variance_floor) < 1:
            raise InputError(f"variance_floor must lie in [1e-10, 1), not {self.variance_floor}")


@dataclass(frozen=True, kw_only=True)
class PrognosisOptions:
    """The settings of ``fit(..., objective="prognosis", options=PrognosisOptions(passes=20))``.

    Parameters
    ----------
    passes : int
        The number of passes over the adverse episodes, during which the step size falls to zero.
    validation : float
        The share of episodes that are held out to choose the best pass. With 0, the last is kept.
    patience : int
        Stop after this many passes without a lower validation loss.
    likelihood_weight : float
        The weight of the log-likelihood per measurement, which keeps the states close to the data.
    alarm_weight : float
        The weight of the log loss of each episode's highest risk, which is what raises an alarm.
    teacher_weight : float
        The share of the teacher's risk in each target, if `fit` is given a teacher.
    window : float, optional
        Count only the risks within this time of each episode's last observation. This selects by
        the future, so the result is a score and not a probability.
    dropout : float
        The probability that an emitted stream is hidden from an episode in one step, both as an
        emission and as a varying covariate. This reduces overfitting.
    others_per_adverse : float
        How many other episodes a pass draws for each adverse one. Weights correct for the sampling.
    late_states : int, optional
        Make this many of the transient states late, in a fit without a `start`. The early states
        can then be entered only at time 0, so their sojourn measures the episode's age. By default
        every transition is allowed.
    late_after : float, optional
        With `late_states`, start from a model in which early sojourns longer than this end in a
        late state, and shorter ones hardly ever do.
    acute_states : int
        With `late_states`, make this many further states acute. They are brief and lead to each
        other, so they respond to recent measurements.
    batch_size : int, optional
        The number of episodes in a step. The default is a thirtieth of a pass, from 8 to 128.
    learning_rate : float
        Adam's first step size, in units of each stream's spread.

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
        _check_each(self, check_count, "passes", "patience", "batch_size")
        _check_each(self, check_positive, "others_per_adverse", "learning_rate")
        _check_each(self, check_positive, "window", "late_after")
        if check_positive("teacher_weight", self.teacher_weight) > 1:
            raise InputError(f"teacher_weight is a share, at most 1, not {self.teacher_weight!r}")
        if self.late_states is not None:
            check_count("late_states", self.late_states, 0)
        if self.late_after is not None and not self.late_states:
            raise InputError("late_after needs at least one of late_states")
        if check_count("acute_states", self.acute_states, 0) and self.late_states is None:
            raise InputError("acute_states needs late_states, which may be 0")
        for name in ("validation", "dropout", "likelihood_weight", "alarm_weight"):
            limit = math.inf if name.endswith("weight") else 1
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and 0 <= value < limit):
                raise InputError(f"{name} must lie in [0, {limit}), not {value!r}")
