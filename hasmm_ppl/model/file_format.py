"""The JSON form of a model. One that version 1 can hold is written as version 1."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._files import check_format
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.covariates import Covariate, Transform
from hasmm_ppl.model.parameters import (
    DEFAULT_EFFECTS,
    EFFECT_KINDS,
    Parameters,
    put,
    shape_of,
    values_of,
)
from hasmm_ppl.model.validity import MAX_STATES, MAX_STREAMS, check_names
from hasmm_ppl.seams import Family
from hasmm_ppl.seams.keys import boolean, check_keys, mapping, numbers, sequence
from hasmm_ppl.seams.registry import DECLARED, member

if TYPE_CHECKING:
    from hasmm_ppl.model.hasmm import HASMM

FORMAT = "hasmm-model"
VERSION = 2


def encode(model: HASMM) -> dict[str, Any]:
    is_paper = (
        model.has_gamma_sojourns and model.has_one_process and model.effects == DEFAULT_EFFECTS
    )
    version = 1 if is_paper and not model.varies and not model.reading else 2
    content: dict[str, Any] = {"format": FORMAT, "version": version}
    if model.time_unit is not None:
        content["time_unit"] = model.time_unit
    content |= {"streams": list(model.streams), "adverse": model.adverse}
    if model.horizon is not None:
        content["horizon"] = float(model.horizon)
    if model.emission_power != 1:
        content["emission_power"] = float(model.emission_power)
    if model.reading:
        content["reading"] = dict(model.reading)
    if model.sampling == "simulation":
        content["sampling"] = _encode_sampling(model.parameters, 0)
    if model.transforms:
        content["transforms"] = {
            stream: {"log": bool(transform.log)}
            | {
                bound: float(getattr(transform, bound))
                for bound in ("lower", "upper")
                if math.isfinite(getattr(transform, bound))
            }
            for stream, transform in model.transforms.items()
        }
    if model.covariates:
        content["covariates"] = [
            {"name": c.name}
            | ({"levels": list(c.levels)} if c.levels else {"centre": c.centre})
            | ({"varying": True} if c.varying else {})
            for c in model.covariates
        ]
    if model.effects != DEFAULT_EFFECTS:
        content["effects"] = list(model.effects)
    return content | {"states": [_encode_state(model, i) for i in range(model.n_states)]}


def _encode_state(model: HASMM, i: int) -> dict[str, Any]:
    p, law = model.parameters, model.laws()[i]
    targets = {model.states[j]: j for j in np.flatnonzero(model.allowed[i])}
    state: dict[str, Any] = {
        "name": model.states[i],
        "initial": float(p.initial[i]),
        "sojourn": ({} if model.has_gamma_sojourns else {"law": law.name}) | law.values,
    }
    if targets:
        state["transitions"] = {
            name: {"eta": float(p.eta[i, j]), "beta": float(p.beta[i, j])}
            for name, j in targets.items()
        }
    blocks = [
        ({"family": block.name, "streams": [model.streams[d] for d in block.streams]}, block)
        for block in model.blocks[i]
    ]
    keys = [
        ({} if model.has_one_process else head) | b.encode(values_of(p, i, b)) for head, b in blocks
    ]
    if keys:
        state["emission"] = keys[0] if model.has_one_process else keys
    if model.informative and model.timed[i]:
        state["sampling"] = _encode_sampling(p, i)
    if model.terms:
        state["effects"] = {term: {} for term in model.terms}
        for kind in model.effects:
            own = EFFECT_KINDS[kind]
            for term, effect in zip(model.terms, p[own.name][i].T, strict=True):
                by_move = (
                    {k: float(effect[j]) for k, j in targets.items()}
                    if "next_state" in own.dims
                    else None
                )
                state["effects"][term][kind] = effect.tolist() if by_move is None else by_move
    return state


def _encode_sampling(p: Parameters, i: int) -> dict[str, Any]:
    return {"rate": float(p.sampling_rate[i]), "observed": p.sampling_observed[i].tolist()}


def decode(content: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `HASMM` that a parsed file describes."""
    check_format(content, FORMAT, VERSION)
    check_keys(
        content,
        "the model",
        "format version streams adverse states",
        "time_unit sampling transforms covariates horizon emission_power reading effects",
    )
    streams, states = sequence(content["streams"], "streams"), sequence(content["states"], "states")
    for state in states:
        check_keys(
            state, "a state", "name initial sojourn", "emission transitions sampling effects"
        )
    names = [state["name"] for state in states]
    check_names("state", names, MAX_STATES)
    check_names("stream", streams, MAX_STREAMS)
    covariates = [
        _decode_covariate(c) for c in sequence(content.get("covariates", []), "covariates")
    ]
    terms = [term for covariate in covariates for term in covariate.terms]

    sizes = len(names), len(streams), len(terms), _most_levels(states)
    every = {name: own.neutral(shape_of(own, *sizes)) for name, own in DECLARED.items()}
    p, allowed, stays, blocks = Parameters(**every), np.zeros((len(names),) * 2, bool), [], []
    for i, state in enumerate(states):
        try:
            stays.append(_decode_stay(state["sojourn"], p, i))
            _decode_moves(state, names, p, allowed, i)
            if member("stay law", stays[-1]).instant == ("emission" in state):
                raise InputError(
                    "it lacks 'emission'"
                    if "emission" not in state
                    else "an instant state has no emission"
                )
            blocks.append(_decode_emission(state.get("emission", []), streams, p, i))
            _decode_effects(state.get("effects", {}), names, terms, p, allowed, i)
        except InputError as error:
            raise InputError(f"state {names[i]!r}: {error}") from None
    transforms = mapping(content.get("transforms", {}), "transforms")
    horizon = content.get("horizon")
    on_hazard = any(
        "hazard" in each for state in states for each in state.get("effects", {}).values()
    )
    return {
        "effects": sequence(content.get("effects", list(EFFECT_KINDS) * on_hazard), "effects"),
        "states": names,
        "streams": streams,
        "adverse": content["adverse"],
        "allowed": allowed,
        "stays": stays,
        "blocks": blocks,
        "sampling": _decode_sampling(content, p),
        "parameters": p,
        "transforms": {name: _decode_transform(name, t) for name, t in transforms.items()},
        "covariates": covariates,
        "reading": mapping(content.get("reading", {}), "reading"),
        "time_unit": content.get("time_unit"),
        "horizon": None if horizon is None else float(numbers(horizon, "horizon")),
        "emission_power": float(numbers(content.get("emission_power", 1.0), "emission_power")),
    }


def _decode_stay(sojourn: Any, p: Parameters, i: int) -> str:
    law = member("stay law", mapping(sojourn, "sojourn").get("law", "gamma"))
    check_keys(sojourn, "sojourn", " ".join(own.name for own in law.parameters), "law")
    for own in law.parameters:
        p[own.name][i] = numbers(sojourn[own.name], own.name)
    return law.name


def _decode_moves(state: Any, names: list[str], p: Parameters, allowed: Any, i: int) -> None:
    p.initial[i] = numbers(state["initial"], "initial")
    for target, move in mapping(state.get("transitions") or {}, "transitions").items():
        if target not in names:
            raise InputError(f"transitions lead to {target!r}, which is not a state")
        check_keys(move, f"the transition to {target!r}", "eta", "beta")
        j = names.index(target)
        allowed[i, j] = True
        p.eta[i, j] = numbers(move["eta"], "eta")
        p.beta[i, j] = numbers(move.get("beta", 0.0), "beta")


def _listed(emission: Any) -> list[Any]:
    return list(emission) if isinstance(emission, list | tuple) else [emission]


def _most_levels(states: list[Any]) -> int:
    blocks = [keys for state in states for keys in _listed(state.get("emission", []))]
    lists = [keys.get("levels") for keys in blocks if isinstance(keys, Mapping)]
    return max([1, *(len(levels) for levels in lists if isinstance(levels, list | tuple))])


def _decode_emission(emission: Any, streams: list[str], p: Parameters, i: int) -> list[Family]:
    """A single object is one Gaussian process over all streams."""
    blocks = []
    for keys in _listed(emission):
        family = member("family", mapping(keys, "emission").get("family", "gaussian_process"))
        required, optional = family.file_keys()
        check_keys(keys, "emission", required, f"{optional} family streams")
        named = sequence(keys.get("streams", streams), "streams")
        if not named or any(name not in streams or named.count(name) > 1 for name in named):
            raise InputError(f"a block's streams must be some of {streams}, not {named}")
        own = [streams.index(name) for name in named]
        block, values = family.decode(tuple(sorted(own)), keys)
        for declared in family.parameters:
            put(p, declared, i, own, values[declared.name])
        blocks.append(block)
    return blocks


def _decode_effects(
    effects: Any, names: list[str], terms: list[str], p: Parameters, allowed: Any, i: int
) -> None:
    for term, effect in mapping(effects, "effects").items():
        if term not in terms:
            raise InputError(f"effects name {term!r}, but the covariate terms are {terms}")
        check_keys(effect, f"the effect of {term!r}", "", " ".join(EFFECT_KINDS))
        c = terms.index(term)
        p.initial_effect[i, c] = numbers(effect.get("initial", 0.0), "initial effect")
        p.stay_effect[i, c] = numbers(effect.get("stay", 0.0), "stay effect")
        if "mean" in effect:
            p.mean_effect[i, :, c] = numbers(effect["mean"], "mean effect", p.mean.shape[1:])
        for kind in ("transitions", "hazard"):
            for target, value in mapping(effect.get(kind, {}), kind).items():
                if target not in names or not allowed[i, names.index(target)]:
                    raise InputError(f"{term!r} acts on a move to {target!r}, which cannot happen")
                getattr(p, EFFECT_KINDS[kind].name)[i, names.index(target), c] = numbers(
                    value, f"{kind} effect"
                )


def _decode_sampling(content: Mapping[str, Any], p: Parameters) -> str | None:
    """Sampling inside the states is informative, and takes precedence over the top level's."""
    states = content["states"]
    informative = any("sampling" in state for state in states)
    if not informative and content.get("sampling") is None:
        return None
    for i, state in enumerate(states):
        sampling = state.get("sampling") if informative else content["sampling"]
        if sampling is None and "emission" not in state:  # An instant state is never measured.
            continue
        if sampling is None:
            raise InputError(f"state {state['name']!r} lacks the sampling that other states have")
        check_keys(sampling, "sampling", "rate", "observed")
        p.sampling_rate[i] = numbers(sampling["rate"], "sampling rate")
        if "observed" in sampling:
            p.sampling_observed[i] = numbers(sampling["observed"], "observed", p.mean.shape[1:])
    return "informative" if informative else "simulation"


def _decode_transform(stream: str, transform: Any) -> Transform:
    check_keys(transform, f"the transform of {stream!r}", "", "log lower upper")
    bounds = {k: float(numbers(transform[k], k)) for k in ("lower", "upper") if k in transform}
    return Transform(log=boolean(transform, "log"), **bounds)


def _decode_covariate(covariate: Any) -> Covariate:
    check_keys(covariate, "a covariate", "name", "centre levels varying")
    return Covariate(
        str(covariate["name"]),
        float(numbers(covariate.get("centre", 0.0), "centre")),
        tuple(map(str, sequence(covariate.get("levels", []), "levels"))),
        boolean(covariate, "varying"),
    )
