"""From a `Specification` and a cohort to a blank model, whose states all look alike."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_count
from hasmm_ppl._names import listing, match, option
from hasmm_ppl._types import Bools
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.scales import units_of
from hasmm_ppl.data.timing import watched
from hasmm_ppl.emissions.starts import blocks_for
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.starting_values import known_names
from hasmm_ppl.learning.transitions import hazard_laws, states_in_stays
from hasmm_ppl.model import HASMM, Covariate, Parameters, Transform
from hasmm_ppl.model.covariates import PERIOD
from hasmm_ppl.model.validity import MAX_STATES, reachable
from hasmm_ppl.options.fitting import Specification
from hasmm_ppl.seams import Family
from hasmm_ppl.seams.registry import look_up

_LARGEST_ATOM, _FEWEST_TIES = 0.2, 10
"""A stream with this share and this number of its measurements at one value is not continuous."""


def check_agrees(start: HASMM, specification: Specification) -> None:
    """Refuse a specification that asks for a different model than the start."""
    if not isinstance(start, HASMM):
        raise InputError(f"start must be a HASMM (see HASMM.load), not {start!r:.60}")
    logged = {stream for stream, transform in start.transforms.items() if transform.log}
    families = {block.name for _, block, _ in start.each_block()}
    laws = dict(zip(start.states, start.stays, strict=True))
    varying = [covariate.name for covariate in start.covariates if covariate.varying]
    moves = {(start.states[i], start.states[j]) for i, j in np.argwhere(start.allowed)}
    kernels = {kernel for kernel, timed in zip(start.kernels, start.timed, strict=True) if timed}
    agrees = {
        "n_states": specification.n_states in (None, start.n_states),
        "adverse": specification.adverse is None
        or match(specification.adverse, [start.adverse or ""]),
        "kernel": specification.kernel is None or {specification.kernel} == kernels,
        "log": all(match(name, logged) for name in specification.log),
        "clip": specification.clip is None,
        "independent": (start.independent | ~start.timed).all() or not specification.independent,
        "informative": start.informative or not specification.informative,
        "covariates": all(
            match(n, [c.name for c in start.covariates]) for n in specification.covariate_names
        ),
        "hazards": specification.hazards is None
        or np.array_equal(hazard_laws(specification, start.states, start.allowed), start.hazards),
        "stays": specification.stays is None
        or [specification.stays] == list({*laws.values()} - {"instant"}),
        "families": specification.families is None or [specification.families] == list(families),
        "heavy_tails": not specification.heavy_tails,
        "endings": specification.endings is None
        or {laws[k] for k in start.outcomes} == {specification.endings},
        "varying": all(match(name, varying) for name in specification.varying),
        "cuts": not specification.cuts or specification.cuts in [c.cuts for c in start.covariates],
        "growing": all(
            any(match(name, [c.name]) and c.step == step for c in start.covariates)
            for name, step in (specification.growing or {}).items()
        ),
        "effects": not specification.effects or {*specification.effects} == {*start.effects},
        "moves": not specification.moves
        or {(i, j) for i, to in specification.moves.items() for j in to} == moves,
    }
    for name in itertools.filterfalse(agrees.get, agrees):
        raise InputError(
            f"{name}={getattr(specification, name)!r} conflicts with start, which settles the "
            "model's structure; leave it out, or change the start with start.replace(...)"
        )


def with_families(cohort: Cohort, specification: Specification, strict: bool) -> Specification:
    """The specification with a family for each binary stream that it does not name.

    A Gaussian state can collapse on one repeated value, where the likelihood is unbounded. So a
    stream of 0 and 1 is categorical and, if `strict`, other coarse streams are refused.
    """
    choice = {} if specification.families is None else specification.families
    if not isinstance(choice, Mapping) or "*" in choice:
        return specification
    named = {match(str(name), cohort.streams) for name in choice}
    flags, coarse = {}, {}
    for stream in (s for s in cohort.streams if s not in named and s not in cohort.levels):
        column = cohort.column(stream)
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if values.tolist() == [0, 1]:
            flags[stream] = "categorical"
        elif len(values) > 1 and counts.max() >= max(_LARGEST_ATOM * counts.sum(), _FEWEST_TIES):
            coarse[stream] = f"{counts.max() / counts.sum():.0%} are {values[counts.argmax()]:g}"
    if coarse and strict:
        shares = listing(f"{stream!r} ({share})" for stream, share in coarse.items())
        raise InputError(
            f"one value makes up much of the stream {shares}, so a Gaussian state would collapse "
            f"on that value; give it a family with {option('families')}: 'categorical' for a "
            "grade, 'count' for a count, None to leave it out, or 'gaussian_process' to keep it"
        )
    return dataclasses.replace(specification, families={**choice, **flags} or None)


def blank_model(cohort: Cohort, specification: Specification) -> tuple[HASMM, Records]:
    """A model in which all states look alike, and every transition is allowed by default.

    The states are the other outcomes, the transient states, then the adverse outcome. Also
    returns the cohort bound to it, which serves every model of the same structure.
    """
    specification = _with_exact_rows(cohort, specification)
    states, allowed = _states_and_moves(cohort, specification)
    emitted = _families(cohort, specification.families)
    varying = [_spelled(name, cohort.streams, "varying") for name in specification.varying]
    transforms = _transforms(cohort, specification.log, specification.clip, emitted)
    constant = specification.covariate_names
    if isinstance(specification.covariates, Mapping):  # It can name varying ones too.
        others = [*varying, *[PERIOD] * bool(specification.cuts)]
        constant = tuple(name for name in constant if not match(name, others))
    learned = _scheduled(cohort, specification, _covariates(cohort, constant, varying, transforms))
    n, terms = len(states), sum(len(covariate.terms) for covariate in learned)
    if specification.effects and not learned:
        raise InputError("effects has nothing to act on; give some covariates, or varying ones")
    stays = _stays(specification, states, allowed)
    hazards = hazard_laws(specification, states, allowed)
    timed = np.array([not look_up("stay law", name).instant for name in stays])
    model = HASMM(
        states=tuple(states),
        streams=tuple(emitted),
        adverse=None if allowed[-1].any() else states[-1],
        allowed=allowed,
        kernels=() if specification.kernel is None else (specification.kernel,) * n,
        stays=tuple(stays),
        hazards=hazards.tolist(),
        blocks=(_blocks(cohort, emitted, specification.heavy_tails),) * n,
        independent=(specification.independent,) * n,
        parameters=Parameters.neutral(
            n, len(emitted), terms, noise_variance=1.0, initial=timed / max(timed.sum(), 1)
        ),
        transforms={s: t for s, t in transforms.items() if s in (*emitted, *varying)},
        covariates=learned,
        effects=_effects(specification, hazards, timed) if learned else (),
        time_unit=cohort.time_unit,
    )
    records = bind(model, cohort, open_ended=True)
    if specification.moves and (first := _first_states(model, records)).any():
        model = model.replace(initial=first / first.sum())
    units = units_of(records)
    laws = [law.start(units.time / 3) for law in model.law_types]
    values = [block.start(units.of_streams(block.streams)) for _, block, _ in model.each_block()]
    sampling = _sampling(records, specification.informative, units.time)
    return model.replace(parameters=model.with_values(laws, values), **sampling), records


def _with_exact_rows(cohort: Cohort, specification: Specification) -> Specification:
    """The specification with what exact rows imply: instant endings, and the transitions seen."""
    stretches, changes = watched(cohort), dict[str, Any]()
    seen = {(i, j) for i, j in zip(stretches.state, stretches.following, strict=True) if j}
    if specification.endings is None and {j for _, j in seen} & set(cohort.outcome):
        changes["endings"] = "instant"
    unwatched = cohort.end_time - np.bincount(
        stretches.episode, stretches.stop - stretches.start, len(cohort)
    )
    whole = np.allclose(unwatched, 0) and {i for i, _ in seen} == set(known_names(cohort))
    if seen and whole and specification.moves is None and specification.n_states is None:
        changes["moves"] = {i: sorted(j for k, j in seen if k == i) for i in known_names(cohort)}
    return dataclasses.replace(specification, **changes) if changes else specification


def _first_states(model: HASMM, records: Records) -> Bools:
    """(N,) the states at time 0 that agree with what is known at some episode's entry.

    The other states have an initial probability that is 0 at the maximum, or is not identified.
    """
    entry = np.repeat(records.entry_time, np.diff(records.offsets))
    if (at_entry := records.times == entry).sum() < records.n_episodes:
        return np.zeros(model.n_states, bool)
    late = records.permitted[at_entry & (entry > 0)].any(axis=0)
    return records.permitted[records.times == 0].any(axis=0) | reachable(model.allowed) @ late


def _states_and_moves(cohort: Cohort, specification: Specification) -> tuple[list[str], Bools]:
    seen = sorted({outcome for outcome in cohort.outcome if outcome is not None})
    if specification.moves is None:
        outcomes = _adverse_last(seen, specification.adverse)
        transient = _transient_states(cohort, specification.n_states, outcomes)
        moves = {i: [j for j in (*transient, *outcomes) if j != i] for i in transient}
    else:
        onward = {i: to for i, to in specification.moves.items() if to}
        moves = {i: [match(j, [*onward, *seen]) or j for j in to] for i, to in onward.items()}
        ends = sorted({j for to in moves.values() for j in to} - set(moves))
        if set(seen) - set(ends):
            raise InputError(
                f"moves must lead to each of the cohort's outcomes, {seen}; the states that they "
                f"enter and never leave are {ends}"
            )
        outcomes = _adverse_last(ends, specification.adverse)
    states = [*outcomes[:-1], *moves, *outcomes[-1:]]
    if specification.n_states not in (None, len(states)):
        raise InputError(
            f"n_states is {specification.n_states}, but moves names {states}; leave it out"
        )
    return states, np.array([[j in moves.get(i, ()) for j in states] for i in states])


def _stays(specification: Specification, states: list[str], allowed: Bools) -> list[str]:
    """A state that `stays` names has that distribution, whatever `endings` says."""
    laws = _by_name(specification.stays, states, "gamma", "stays")
    named = states_in_stays(specification, states)
    endings = specification.endings or ("instant" if specification.hazards else None)
    return [
        law if endings is None or onward.any() or state in named else endings
        for state, law, onward in zip(states, laws, allowed, strict=True)
    ]


def _effects(specification: Specification, hazards: np.ndarray, timed: Bools) -> tuple[str, ...]:
    by_transition = specification.hazards or isinstance(specification.covariates, Mapping)
    kinds = tuple(specification.effects) or (("hazard",) if by_transition else ())
    if (hazards != "").any(axis=1)[timed].all() and {"stay", "transitions"} & {*kinds}:
        raise InputError(
            "under hazards, covariates act on the transitions through the effect 'hazard', so "
            "effects cannot have 'stay' or 'transitions'"
        )
    return kinds


def _by_name(choice: Any, names: Collection[str], default: str, option: str) -> list[Any]:
    """A distribution's or family's name for each of `names`, from one for all or from a mapping."""
    if not isinstance(choice, Mapping):
        choice = {"*": default if choice is None else choice}
    by_name = {_spelled(name, names, option): choice[name] for name in choice if name != "*"}
    return [by_name.get(name, choice.get("*", default)) for name in names]


def _families(cohort: Cohort, choice: Any) -> dict[str, str]:
    """The family of each stream that is emitted. Text is categorical, unless it is named."""
    choice = choice if isinstance(choice, Mapping) else {} if choice is None else {"*": choice}
    text = dict.fromkeys(cohort.levels, "categorical")
    names = _by_name({**text, **choice}, cohort.streams, "gaussian_process", "families")
    return {s: name for s, name in zip(cohort.streams, names, strict=True) if name is not None}


def _blocks(cohort: Cohort, emitted: dict[str, str], heavy_tails: bool) -> tuple[Family, ...]:
    families, blocks = [look_up("family", name) for name in emitted.values()], []
    for family in dict.fromkeys(families):
        streams = tuple(d for d, each in enumerate(families) if each is family)
        blocks += blocks_for(
            family, streams, lambda d: cohort.levels_of([*emitted][d]), heavy_tails
        )
    return tuple(blocks)


def _spelled(name: object, among: Collection[str], option: str) -> str:
    """A name as the cohort spells it."""
    spelling = match(str(name), among)
    if spelling is None:
        raise InputError(f"{option} names {name!r}, but the cohort has {listing(among) or 'none'}")
    return spelling


def _adverse_last(seen: list[str], adverse: str | None) -> list[str]:
    if adverse is None and len(seen) > 1:
        raise InputError(
            f"adverse must name the outcome that risk refers to; the outcomes are {seen}"
        )
    if adverse is None:
        return seen
    last = _spelled(adverse, seen or [str(adverse)], "adverse")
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
    cohort: Cohort, log: Iterable[str], clip: Any, families: dict[str, str]
) -> dict[str, Transform]:
    logged = [_spelled(name, cohort.streams, "log") for name in log]
    if isinstance(clip, Mapping):
        tails = {_spelled(name, cohort.streams, "clip"): tail for name, tail in clip.items()}
    else:
        discrete = [s for s, name in families.items() if not look_up("family", name).continuous]
        tails = {s: clip for s in cohort.streams if clip is not None and s not in discrete}
    for stream, tail in tails.items():
        if not isinstance(tail, Real):
            raise InputError(f"clip is a tail probability, but for {stream!r} it is {tail!r}")
    return {
        stream: Transform.learn(cohort.column(stream), log=stream in logged, clip=tails.get(stream))
        for stream in dict.fromkeys([*logged, *tails])
    }


def _covariates(
    cohort: Cohort, names: Iterable[str], varying: list[str], transforms: dict[str, Transform]
) -> tuple[Covariate, ...]:
    wanted = [_spelled(name, cohort.covariates, "covariates") for name in names]
    learned = [
        Covariate.learn(name, cohort.covariates[name].tolist(), cohort.categories.get(name, ()))
        for name in wanted
    ]
    for name in varying:
        values = transforms.get(name, Transform()).apply(cohort.numbers_of(name))
        present = values[np.isfinite(values)]
        learned.append(
            Covariate(name, float(present.mean()) if present.size else 0.0, varying=True)
        )
    return tuple(learned)


def _scheduled(
    cohort: Cohort, specification: Specification, learned: tuple[Covariate, ...]
) -> tuple[Covariate, ...]:
    """The covariates, together with the growing ones and the period between `cuts`."""
    by_name = {covariate.name: covariate for covariate in learned}
    for written, step in (specification.growing or {}).items():
        name = _spelled(written, cohort.covariates, "growing")
        plain = by_name.get(name) or _covariates(cohort, [name], [], {})[0]
        by_name[name] = dataclasses.replace(plain, step=step)
    if cuts := tuple(specification.cuts):
        if match(PERIOD, list(by_name)):
            raise InputError(
                f"cuts makes a covariate {PERIOD!r}, so the cohort's needs another name"
            )
        if cuts[-1] >= (last := cohort.end_time.max()):
            raise InputError(
                f"no episode lasts beyond the cut at {cuts[-1]:g}; the last ends at {last:g}"
            )
        by_name[PERIOD] = Covariate(PERIOD, cuts=cuts)
    return tuple(by_name.values()) if specification.growing or cuts else learned


def _sampling(records: Records, informative: bool, time_unit: float) -> dict[str, Any]:
    """How often each stream is measured, and a starting value for the rate of measurement."""
    seen = ~np.isnan(records.values)
    rows = np.count_nonzero(seen.any(axis=1))
    if rows == 0:
        if informative:
            raise InputError("informative measurement needs a cohort with some observations")
        return {}
    share = seen.sum(axis=0) / rows
    if informative and seen.shape[1] > 1:  # Exact zeros and ones would be fixed.
        share = np.clip(share, 1e-3, 1 - 1e-3)
    return {
        "sampling": "informative" if informative else "simulation",
        "sampling_rate": rows / (records.observed_until.sum() or time_unit),
        "sampling_observed": share,
    }
