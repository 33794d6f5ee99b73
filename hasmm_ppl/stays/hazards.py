"""The sojourn distribution of a state with a hazard for each transition: equation (1a)."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.seams.registry import look_up, registered
from hasmm_ppl.stays.laws import Gamma

# Beyond this cumulative hazard, a probability is too close to 1 for `quantile` to be accurate.
_MOST_HAZARD = 15.0
_MOST_LOG_AGE, _MOST_STEPS = 700.0, 100


class Exponential(StayLaw):
    """A constant hazard.

    Parameters
    ----------
    **values : float
        `rate`.
    """

    name = "exponential"
    parameters = (Gamma.parameters[1],)
    rate: float

    def log_density(self, age: Floats) -> Floats:
        return np.log(self.rate) - self.rate * age

    def log_survival(self, age: Floats) -> Floats:
        return -self.rate * age

    def log_hazard(self, age: Floats) -> Floats:
        return np.full(np.shape(age), np.log(self.rate))

    def quantile(self, probability: Floats) -> Floats:
        return -np.log1p(-probability) / self.rate

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls(rate=1 / typical)

    @property
    def decay(self) -> float:
        return self.rate

    def mean(self) -> float:
        return 1 / self.rate if self.rate else math.inf

    def time_scale(self) -> float:
        return self.mean()

    def density_score(self, age: Floats) -> Floats:
        return np.array([self.mean() - age])

    def survival_score(self, age: Floats) -> Floats:
        return np.array([-age])

    def proportional(self, log_ratio: float) -> Self:
        return self.stretched(-log_ratio)


def hazard_law(name: object) -> type[StayLaw]:
    """The class that gives a transition its hazard.

    Parameters
    ----------
    name : str
        "exponential", or the name of any registered sojourn distribution but "instant".
    """
    if name == Exponential.name:
        return Exponential
    laws = [Exponential.name, *(k for k, law in registered("stay law").items() if not law.instant)]
    if name not in laws:
        raise InputError(
            f"the distribution of a hazard is one of {laws}, not {name!r}; if it is your own, "
            "first import the file that registers it"
        )
    return look_up("stay law", name)


def by_row(laws: Sequence[StayLaw]) -> tuple[list[StayLaw], Ints]:
    """The rows of a sojourn table: the states' distributions, and then those of their hazards.

    Also returns the row of each state's first hazard, which is 0 unless the state is `Competing`.
    The row of such a state repeats the distribution of its first hazard.
    """
    rows, first = list(laws), np.zeros(len(laws), np.int64)
    for i, law in enumerate(laws):
        if isinstance(law, Competing):
            rows[i], first[i] = law.laws[0], len(rows)
            rows += law.laws
    return rows, first


class Competing(StayLaw):
    """The time until the first of several competing transitions.

    Parameters
    ----------
    laws : sequence of StayLaw
        For each transition, the distribution whose hazard it has. They hold the parameters.
    log_ratios : array_like
        The log of the factor that multiplies each hazard. Any further axes match those of the ages.
    """

    name = "hazards"

    def __init__(self, laws: Sequence[StayLaw], log_ratios: Any) -> None:
        self.laws, self.log_ratios, self.values = tuple(laws), np.array(log_ratios, float), {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Competing) and self._pairs() == other._pairs()

    def __hash__(self) -> int:
        return hash(self._pairs())

    def __repr__(self) -> str:
        return " + ".join(f"{math.exp(x):.4g} " * bool(x) + repr(law) for law, x in self._pairs())

    def _pairs(self) -> tuple[tuple[StayLaw, Any], ...]:
        return tuple(zip(self.laws, self.log_ratios, strict=True))

    def under(self, log_ratios: Floats) -> Self:
        """The same distributions with other hazard ratios."""
        return type(self)(self.laws, log_ratios)

    def log_hazards(self, age: Floats) -> Floats:
        """(transitions, ...) log h_ij at positive ages."""
        return np.array([x + law.log_hazard(age) for law, x in self._pairs()])

    def shares(self, age: Floats) -> Floats:
        """(..., transitions) g_ij, the probability of each after a sojourn of this length."""
        return softmax(np.moveaxis(self.log_hazards(np.maximum(age, 1e-300)), 0, -1))

    def log_hazard(self, age: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_hazards(age))

    def log_density(self, age: Floats) -> Floats:
        return self.log_hazard(age) + self.log_survival(age)

    def log_survival(self, age: Floats) -> Floats:
        return np.sum([np.exp(x) * law.log_survival(age) for law, x in self._pairs()], axis=0)

    @np.errstate(all="ignore")
    def pull_back(
        self, age: Floats, by_log_hazards: Floats, by_log_survival: Floats
    ) -> tuple[Floats, Floats]:
        """The adjoint of `log_hazards` and `log_survival`, separately at each age.

        Returns the (transitions, ...) gradient in the log ratios, and the (transitions, P, ...)
        gradient in the parameters of the distributions.
        """
        most = max(len(law.parameters) for law in self.laws)
        by_ratios, by_laws = np.array(by_log_hazards), np.zeros((len(self.laws), most, *age.shape))
        for k, (law, log_ratio) in enumerate(self._pairs()):
            by_log_tail, by_law = (
                by_log_survival * np.exp(log_ratio),
                by_laws[k, : len(law.parameters)],
            )
            # Where a flow has underflowed, its score may be anything.
            for weight, function, into in (
                (by_log_tail, law.log_survival, by_ratios[k]),
                (by_log_tail - by_log_hazards[k], law.survival_score, by_law),
                (by_log_hazards[k], law.density_score, by_law),
            ):
                if weight.any():
                    into += np.where(weight != 0, weight * function(age), 0.0)
        return by_ratios, by_laws

    def quantile(self, probability: Floats) -> Floats:
        return self._age_at(-np.log1p(-probability))

    @classmethod
    def start(cls, typical: float) -> Any:
        """The total hazard, which `HASMM.with_values` divides among the transitions."""
        return Exponential.start(typical)

    @property
    def power(self) -> float:
        return min(law.power for law in self.laws)

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Any:
        """Draw a time for each transition, and return the earliest."""
        times = []
        for law, log_ratio in self._pairs():
            hazard = np.asarray(rng.exponential(size=size) * np.exp(-log_ratio))
            plain = (hazard < _MOST_HAZARD).all()
            alone = Competing([law], [0.0])
            times.append(law.quantile(-np.expm1(-hazard)) if plain else alone._age_at(hazard))
        return np.min(times, axis=0)

    def time_scale(self) -> float:
        return 1 / float(self.pace(self.log_ratios))

    def pace(self, log_ratios: Floats) -> Floats:
        """(...) the reciprocal of the time scale, under these (..., transitions) log ratios.

        A larger hazard reaches any cumulative value sooner, by a factor that the distribution's
        power at age 0 gives. A smaller hazard still changes its shape just as fast.
        """
        powers, scales = np.transpose([(law.power, law.time_scale()) for law in self.laws])
        return np.exp(np.maximum(log_ratios, 0) / powers) @ (1 / scales)

    def stretched(self, log_factor: float) -> Self:
        return type(self)([law.stretched(log_factor) for law in self.laws], self.log_ratios)

    @np.errstate(all="ignore")
    def _age_at(self, hazard: Floats) -> Floats:
        """The ages with these cumulative hazards, by a bracketed Newton's method in log age."""
        alone = [
            law.quantile(-np.expm1(-np.minimum(hazard * np.exp(-x), _MOST_HAZARD)))
            for law, x in self._pairs()
        ]
        low, high = (np.full(np.shape(hazard), sign * _MOST_LOG_AGE) for sign in (-1, 1))
        x = np.clip(np.log(np.min(alone, axis=0)), low, high)
        for _ in range(_MOST_STEPS):
            total = -self.log_survival(np.exp(x))
            if (converged := np.isclose(total, hazard, 1e-12, 1e-15) | np.isinf(hazard)).all():
                break
            low, high = np.where(total < hazard, x, low), np.where(total > hazard, x, high)
            new = x - np.log(total / hazard) * total * np.exp(-x - self.log_hazard(np.exp(x)))
            x = np.where(converged, x, np.where((low < new) & (new < high), new, (low + high) / 2))
        return np.where(np.isinf(hazard), np.inf, np.exp(x) * (hazard > 0))
