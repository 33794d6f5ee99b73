"""From a cohort and a few choices to a model's structure: states, moves, transforms, covariates."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_count
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.names import listing, match
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.scales import units_of
from hasmm_ppl.model import HASMM, Covariate, Parameters, Transform
from hasmm_ppl.model.summaries import eventual_risk, time_to_end
from hasmm_ppl.model.validity import MAX_STATES


def blank_model(
    cohort: Cohort,
    n_states: int | None,
    *,
    adverse: str | None = None,
    kernel: str | None = None,
    log: Iterable[str] = (),
    clip: float | Mapping[str, float] | None = None,
    independent: bool = False,
    informative: bool = False,
    covariates: Iterable[str] = (),
) -> HASMM:
    """A model in which every transient state can move anywhere, and all states look alike.

    The states are the other outcomes, the transient states, then the adverse outcome.
    """
    outcomes = _outcomes(cohort, adverse)
    transient = _transient_states(cohort, n_states, outcomes)
    states = [*outcomes[:-1], *transient, outcomes[-1]]
    learned = _covariates(cohort, covariates)
    n, terms = len(states), sum(len(covariate.terms) for covariate in learned)
    model = HASMM(
        states=tuple(states),
        streams=cohort.streams,
        adverse=outcomes[-1],
        allowed=np.isin(states, transient)[:, None] & ~np.eye(n, dtype=bool),
        kernels=("squared_exponential" if kernel is None else kernel,) * n,
        independent=(independent,) * n,
        parameters=Parameters.neutral(n, len(cohort.streams), terms, noise_variance=1.0),
        transforms=_transforms(cohort, log, clip),
        covariates=learned,
        time_unit=cohort.time_unit,
    )
    records = bind(model, cohort)
    units = units_of(records)
    return model.replace(
        rate=3 / units.time,
        mean=units.centre,
        covariance=np.diag(0.75 * units.spread**2),
        noise_variance=0.25 * units.spread**2,
        length_scale=units.time / 10,
        **_sampling(records, informative, units.time),
    )


def order_by_risk(model: HASMM, keep_names: Iterable[str] = ()) -> HASMM:
    """List the transient states by rising risk; at equal risk, by falling time to the end."""
    return model.replace(states=names_by_risk(model, keep_names)).reorder(_risk_order(model))


def names_by_risk(model: HASMM, keep_names: Iterable[str]) -> tuple[str, ...]:
    """Each state's name once the numbered ones, those not in `keep_names`, count up in risk."""
    kept = {*keep_names, *model.outcomes}
    numbered = [i for i in _risk_order(model) if model.states[i] not in kept]
    renamed = {i: model.states[k] for i, k in zip(numbered, sorted(numbered), strict=True)}
    return tuple(renamed.get(i, name) for i, name in enumerate(model.states))


def _risk_order(model: HASMM) -> list[int]:
    transient = np.flatnonzero(~model.absorbing)
    risk, time_left = eventual_risk(model), time_to_end(model.parameters, model.allowed)
    order = np.arange(model.n_states)
    order[transient] = transient[np.lexsort((-time_left[transient], risk[transient].round(9)))]
    return order.tolist()


def known_names(cohort: Cohort) -> list[str]:
    """Every state that the cohort's known states mention."""
    return sorted(set().union(*cohort.known_states.values()))


def names_in(value: Iterable[str], option: str) -> tuple[str, ...]:
    """A list of names, of which one may be given bare."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise InputError(f"{option} must be a list of names, not {value!r}")
    return tuple(dict.fromkeys(map(str, value)))


def _spelled(name: object, among: Collection[str], option: str) -> str:
    """A name as the cohort spells it."""
    found = match(str(name), among)
    if found is None:
        raise InputError(f"{option} names {name!r}, but the cohort has {listing(among) or 'none'}")
    return found


def _outcomes(cohort: Cohort, adverse: str | None) -> list[str]:
    """The absorbing states, with the adverse one last."""
    seen = sorted({outcome for outcome in cohort.outcome if outcome is not None})
    if adverse is None and len(seen) != 1:
        have = f"the outcomes are {seen}" if seen else "no episode has an outcome"
        raise InputError(f"adverse must name the outcome that risk refers to; {have}")
    last = seen[0] if adverse is None else _spelled(adverse, seen or [str(adverse)], "adverse")
    return [outcome for outcome in seen if outcome != last] + [last]


def _transient_states(cohort: Cohort, n_states: int | None, outcomes: list[str]) -> list[str]:
    known = [name for name in known_names(cohort) if match(name, outcomes) is None]
    if n_states is None and known:
        return known
    if n_states is None:
        raise InputError("give n_states, which counts the absorbing states too, or a start")
    unnamed = check_count("n_states", n_states) - len(outcomes) - len(known)
    if unnamed < 0:
        raise InputError(
            f"n_states is {n_states}, but it counts the absorbing and the known states too, "
            f"and these are {outcomes + known}"
        )
    if n_states > MAX_STATES:
        raise InputError(f"n_states can be at most {MAX_STATES}, not {n_states}")
    numbered = (f"state_{k}" for k in itertools.count(1))
    unused = (name for name in numbered if name not in outcomes + known)
    return known + list(itertools.islice(unused, unnamed))


def _transforms(
    cohort: Cohort, log: Iterable[str], clip: float | Mapping[str, float] | None
) -> dict[str, Transform]:
    logged = [_spelled(name, cohort.streams, "log") for name in names_in(log, "log")]
    if isinstance(clip, Mapping):
        tails = {_spelled(name, cohort.streams, "clip"): tail for name, tail in clip.items()}
    else:
        tails = {} if clip is None else dict.fromkeys(cohort.streams, clip)
    for stream, tail in tails.items():
        if not isinstance(tail, Real):
            raise InputError(f"clip is a tail probability, but for {stream!r} it is {tail!r}")
    return {
        stream: Transform.learn(cohort.column(stream), log=stream in logged, clip=tails.get(stream))
        for stream in dict.fromkeys([*logged, *tails])
    }


def _covariates(cohort: Cohort, names: Iterable[str]) -> tuple[Covariate, ...]:
    given = names_in(names, "covariates")
    wanted = [_spelled(name, cohort.covariates, "covariates") for name in given]
    return tuple(Covariate.learn(name, cohort.covariates[name].tolist()) for name in wanted)


def _sampling(records: Records, informative: bool, time_unit: float) -> dict[str, Any]:
    """The cohort's rate of measurement, so that simulations of the fitted model resemble it."""
    seen = ~np.isnan(records.values)
    rows = np.count_nonzero(seen.any(axis=1))
    if rows == 0:
        if informative:
            raise InputError("informative measurement needs a cohort with some observations")
        return {}
    share = seen.sum(axis=0) / rows
    if informative and seen.shape[1] > 1:  # Exact zeros and ones would be held.
        share = np.clip(share, 1e-3, 1 - 1e-3)
    return {
        "sampling": "informative" if informative else "simulation",
        "sampling_rate": rows / (records.observed_until.sum() or time_unit),
        "sampling_observed": share,
    }
