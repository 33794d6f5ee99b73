"""The JSON form of a model. It is written in the oldest version that can hold it.

A sojourn distribution's keys are its parameters, and a block's are its fields and its parameters.
Only the built-in families have shorter forms. Unknown keys are refused, since most are typos.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._files import check_format
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.emissions import Categorical, Count, GaussianProcess, Trajectory
from hasmm_ppl.emissions.trajectory import FREEDOM, LEVEL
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
from hasmm_ppl.seams import Family, Values
from hasmm_ppl.seams.registry import DECLARED, look_up
from hasmm_ppl.seams.stay_law import of_transition
from hasmm_ppl.stays import Competing, hazard_law

if TYPE_CHECKING:
    from hasmm_ppl.model.hasmm import HASMM

FORMAT = "hasmm-model"
VERSION = 3
_OPTIONAL_IN_MODEL = (
    "adverse time_unit sampling transforms covariates horizon emission_power future reading effects"
)
_OPTIONAL_IN_STATE = "sojourn transitions hazards emission sampling effects"


def encode(model: HASMM) -> dict[str, Any]:
    """The content of a model's file."""
    p = model.parameters
    is_paper = model.has_gamma_sojourns and model.has_one_process and not model.varies
    version = 1 if is_paper and model.effects == DEFAULT_EFFECTS and not model.reading else 2
    content: dict[str, Any] = {"format": FORMAT, "version": version}
    if model.hazards or model.schedule or not model.streams or not model.outcomes:
        content["version"] = 3
    if model.internal and (model.future == "held" or model.emission_power != 1):
        content |= {"version": 3, "future": model.future}
    lists_effects = model.effects != DEFAULT_EFFECTS or bool(model.hazards and model.terms)
    content |= {
        "time_unit": model.time_unit,
        "streams": list(model.streams),
        "adverse": model.adverse,
        "horizon": model.horizon and float(model.horizon),
        "emission_power": None if model.emission_power == 1 else float(model.emission_power),
        "reading": dict(model.reading) or None,
        "sampling": _encode_sampling(p, 0) if model.sampling == "simulation" else None,
        "transforms": {k: _encode_transform(t) for k, t in model.transforms.items()} or None,
        "covariates": [_encode_covariate(c) for c in model.covariates] or None,
        "effects": list(model.effects) if lists_effects else None,
        "states": [_encode_state(model, i) for i in range(model.n_states)],
    }
    return {key: value for key, value in content.items() if value is not None}


def _encode_covariate(c: Covariate) -> dict[str, Any]:
    kind = {"levels": list(c.levels), "cuts": list(c.cuts), "varying": c.varying, "step": c.step}
    centre = {} if c.levels or c.cuts else {"centre": c.centre}
    return {"name": c.name} | centre | {key: value for key, value in kind.items() if value}


def _encode_state(model: HASMM, i: int) -> dict[str, Any]:
    p, law = model.parameters, model.laws()[i]
    targets = {model.states[j]: j for j in np.flatnonzero(model.allowed[i])}
    state: dict[str, Any] = {"name": model.states[i], "initial": float(p.initial[i])}
    if hazards := model.hazard_laws(i):
        state["hazards"] = {
            model.states[j]: {"law": law.name, **law.values}
            | ({"log_ratio": float(p.eta[i, j])} if p.eta[i, j] else {})
            for j, law in hazards.items()
        }
    else:
        state["sojourn"] = ({} if model.has_gamma_sojourns else {"law": law.name}) | law.values
    if targets and not hazards:
        state["transitions"] = {
            name: {"eta": float(p.eta[i, j]), "beta": float(p.beta[i, j])}
            for name, j in targets.items()
        }
    for block in model.blocks[i]:
        keys = _encode_block(block, values_of(p, i, block))
        if model.has_one_process:
            state["emission"] = keys
        else:
            head = {"family": block.name, "streams": [model.streams[d] for d in block.streams]}
            state.setdefault("emission", []).append(head | keys)
    if model.informative and model.timed[i]:
        state["sampling"] = _encode_sampling(p, i)
    if model.terms:
        state["effects"] = {term: {} for term in model.terms}
        for kind in model.effects:
            if hazards and kind in ("stay", "transitions"):
                continue
            parameter = EFFECT_KINDS[kind]
            for term, effect in zip(model.terms, p[parameter.name][i].T.tolist(), strict=True):
                if "next_state" in parameter.dims:
                    effect = {name: effect[j] for name, j in targets.items()}
                state["effects"][term][kind] = effect
    return state


def _encode_block(block: Family, p: Values) -> dict[str, Any]:
    keys = {name: value.tolist() for name, value in vars(p).items()}
    if isinstance(block, Categorical):
        probabilities = keys["probabilities"][0][: len(block.levels)]
        return {"levels": list(block.levels), "probabilities": probabilities}
    if isinstance(block, Count):
        dispersion = {"dispersion": p.dispersion.item()} if block.overdispersed else {}
        return {"mean": p.mean_count.item()} | dispersion
    if isinstance(block, GaussianProcess):
        # What is unused is left out, so that the keys and their shapes imply the block's fields.
        keys |= {name: keys[name][0] for name in block.shared}
        keys["length_scale"] = keys.pop("length_scale")  # It is written last.
        for name, mask in block.identified(p).items():
            if name != "noise_variance" and not np.any(mask):
                del keys[name]
        if block.independent and "length_scale" not in keys:
            keys["independent"] = True
        return {"kernel": block.kernel} | keys
    fields = dataclasses.fields(block)[1:]
    return {k.name: x for k in fields if (x := getattr(block, k.name)) != k.default} | keys


def _encode_transform(transform: Transform) -> dict[str, Any]:
    bounds = {"lower": float(transform.lower), "upper": float(transform.upper)}
    return {"log": bool(transform.log)} | {k: x for k, x in bounds.items() if math.isfinite(x)}


def _encode_sampling(p: Parameters, i: int) -> dict[str, Any]:
    return {"rate": float(p.sampling_rate[i]), "observed": p.sampling_observed[i].tolist()}


def decode(content: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `HASMM` that a parsed file describes."""
    check_format(content, FORMAT, VERSION)
    _check_keys(content, "the model", "format version streams states", _OPTIONAL_IN_MODEL)
    streams, states = (_sequence(content[key], key) for key in ("streams", "states"))
    for state in states:
        _check_keys(state, "a state", "name initial", _OPTIONAL_IN_STATE)
    names = [state["name"] for state in states]
    check_names("state", names, MAX_STATES)
    check_names("stream", streams, MAX_STREAMS, fewest=0)
    covariates = list(
        map(_decode_covariate, _sequence(content.get("covariates", []), "covariates"))
    )
    terms = [term for covariate in covariates for term in covariate.terms]

    sizes = len(names), len(streams), len(terms), _most_levels(states)
    every = {name: k.neutral(shape_of(k, *sizes)) for name, k in DECLARED.items()}
    p, allowed, stays, blocks = Parameters(**every), np.zeros((len(names),) * 2, bool), [], []
    hazards = []
    for i, state in enumerate(states):
        try:
            hazards.append(_decode_hazards(state, names, p, allowed, i))
            competing = any(hazards[-1])
            stays.append(Competing.name if competing else _decode_sojourn(state["sojourn"], p, i))
            _decode_transitions(state, names, p, allowed, i)
            instant = not competing and look_up("stay law", stays[-1]).instant
            if instant == ("emission" in state) and (instant or streams):
                raise InputError(
                    "an instant state has no emission" if instant else "it lacks 'emission'"
                )
            blocks.append(_decode_emission(state.get("emission", []), streams, p, i))
            _decode_effects(state.get("effects", {}), names, terms, p, allowed, i)
        except InputError as error:
            raise InputError(f"state {names[i]!r}: {error}") from None
    transforms = _mapping(content.get("transforms", {}), "transforms")
    horizon = content.get("horizon")
    power = float(_numbers(content.get("emission_power", 1.0), "emission_power"))
    # Before version 3, only the emission power shows that a model was trained for prognosis.
    trained = content["version"] < 3 and power != 1
    kinds = [k for state in states for each in state.get("effects", {}).values() for k in each]
    return {
        "effects": _sequence(content.get("effects", sorted(set(kinds))), "effects"),
        "states": names,
        "streams": streams,
        "adverse": content.get("adverse"),
        "allowed": allowed,
        "stays": stays,
        "hazards": hazards,
        "blocks": blocks,
        "sampling": _decode_sampling(content, p),
        "parameters": p,
        "transforms": {name: _decode_transform(name, t) for name, t in transforms.items()},
        "covariates": covariates,
        "reading": _mapping(content.get("reading", {}), "reading"),
        "time_unit": content.get("time_unit"),
        "horizon": None if horizon is None else float(_numbers(horizon, "horizon")),
        "emission_power": power,
        "future": content.get("future", "held" if trained else "forecast"),
    }


def _decode_sojourn(sojourn: Any, p: Parameters, i: int) -> str:
    law = look_up("stay law", _mapping(sojourn, "sojourn").get("law", "gamma"))
    names = [parameter.name for parameter in law.parameters]
    _check_keys(sojourn, "sojourn", " ".join(names), "law")
    for name in names:
        p[name][i] = _numbers(sojourn[name], name)
    return law.name


def _decode_hazards(
    state: Any, names: list[str], p: Parameters, allowed: Bools, i: int
) -> list[str]:
    """The name of the distribution of the hazard into each state."""
    laws, hazards = [""] * len(names), _mapping(state.get("hazards", {}), "hazards")
    if bool(hazards) == ("sojourn" in state) or (hazards and "transitions" in state):
        raise InputError(
            "'hazards' take the place of 'sojourn' and 'transitions', so it cannot have both"
            if hazards
            else "it lacks 'sojourn', or else 'hazards' with an entry for each next state"
        )
    for target, keys in hazards.items():
        if target not in names:
            raise InputError(f"hazards lead to {target!r}, which is not a state")
        what, j = f"the hazard of {target!r}", names.index(target)
        law = hazard_law(_mapping(keys, what).get("law"))
        _check_keys(keys, what, " ".join(k.name for k in law.parameters), "law log_ratio")
        for declared in law.parameters:
            p[of_transition(declared).name][i, j] = _numbers(keys[declared.name], declared.name)
        p.eta[i, j] = _numbers(keys.get("log_ratio", 0.0), "log_ratio")
        laws[j], allowed[i, j] = law.name, True
    return laws


def _decode_transitions(
    state: Any, names: list[str], p: Parameters, allowed: Bools, i: int
) -> None:
    p.initial[i] = _numbers(state["initial"], "initial")
    for target, keys in _mapping(state.get("transitions") or {}, "transitions").items():
        if target not in names:
            raise InputError(f"transitions lead to {target!r}, which is not a state")
        _check_keys(keys, f"the transition to {target!r}", "eta", "beta")
        j = names.index(target)
        allowed[i, j] = True
        p.eta[i, j] = _numbers(keys["eta"], "eta")
        p.beta[i, j] = _numbers(keys.get("beta", 0.0), "beta")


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
        family = look_up("family", _mapping(keys, "emission").get("family", "gaussian_process"))
        named = _sequence(keys.get("streams", streams), "streams")
        if not named or any(name not in streams or named.count(name) > 1 for name in named):
            raise InputError(f"a block's streams must be some of {streams}, not {named}")
        positions = [streams.index(name) for name in named]
        fields, values = _decode_block(family, len(positions), keys)
        for parameter in family.parameters:
            put(p, parameter, i, positions, values[parameter.name])
        blocks.append(family(tuple(sorted(positions)), **fields))
    return blocks


def _decode_block(family: type[Family], d: int, keys: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields and the parameters of a block of d streams."""
    if issubclass(family, Categorical):
        _check_keys(keys, "emission", "levels probabilities", "family streams")
        levels = tuple(_sequence(keys["levels"], "levels"))
        probabilities = _numbers(keys["probabilities"], "probabilities", (len(levels),))
        return {"levels": levels}, {"probabilities": probabilities[None]}
    if issubclass(family, Count):
        _check_keys(keys, "emission", "mean", "dispersion family streams")
        m, r = _numbers(keys["mean"], "mean"), _numbers(keys.get("dispersion", 1), "dispersion")
        return {"overdispersed": "dispersion" in keys}, {"mean_count": m, "dispersion": r}
    shapes = {parameter.name: (d,) * len(parameter.dims) for parameter in family.parameters}
    if issubclass(family, GaussianProcess):
        fields, keys = _expand_process(issubclass(family, Trajectory), d, keys)
    else:
        defaults = {field.name: field.default for field in dataclasses.fields(family)[1:]}
        required = [*shapes, *(k for k in defaults if defaults[k] is dataclasses.MISSING)]
        _check_keys(keys, "emission", " ".join(required), " ".join([*defaults, "family streams"]))
        fields = {k: tuple(x) if type(x) is list else x for k, x in keys.items() if k in defaults}
    return fields, {name: _numbers(keys.get(name), name, shape) for name, shape in shapes.items()}


def _expand_process(is_trajectory: bool, d: int, keys: Any) -> tuple[dict[str, Any], Any]:
    """The fields that a Gaussian block's keys imply, and the keys with every parameter in full."""
    optional = "length_scale independent" + f" {LEVEL.name} {FREEDOM.name}" * is_trajectory
    _check_keys(
        keys, "emission", "kernel mean covariance noise_variance", f"{optional} family streams"
    )
    scale = keys.get("length_scale")
    if scale is None and look_up("kernel", keys["kernel"]).has_length_scale:
        raise InputError(f"the kernel {keys['kernel']!r} needs a length_scale")
    by_stream = np.ndim(np.array(scale, object)) > 0
    scale = _numbers(1.0 if scale is None else scale, "length_scale", (d,) * by_stream)
    freedom = _numbers(keys.get(FREEDOM.name, 1), FREEDOM.name)
    fields = {"kernel": keys["kernel"], "independent": by_stream or _boolean(keys, "independent")}
    if is_trajectory:
        fields |= {"personal_levels": LEVEL.name in keys, "heavy_tails": FREEDOM.name in keys}
    in_full = {"length_scale": np.full(d, scale), FREEDOM.name: np.full(d, freedom)}
    return fields, {LEVEL.name: np.eye(d), **keys, **in_full}


def _decode_effects(
    effects: Any, names: list[str], terms: list[str], p: Parameters, allowed: Bools, i: int
) -> None:
    for term, effect in _mapping(effects, "effects").items():
        if term not in terms:
            raise InputError(f"effects name {term!r}, but the covariate terms are {terms}")
        _check_keys(effect, f"the effect of {term!r}", "", " ".join(EFFECT_KINDS))
        c = terms.index(term)
        p.initial_effect[i, c] = _numbers(effect.get("initial", 0.0), "initial effect")
        p.stay_effect[i, c] = _numbers(effect.get("stay", 0.0), "stay effect")
        if "mean" in effect:
            p.mean_effect[i, :, c] = _numbers(effect["mean"], "mean effect", p.mean.shape[1:])
        for kind in ("transitions", "hazard"):
            for target, value in _mapping(effect.get(kind, {}), kind).items():
                if target not in names or not allowed[i, names.index(target)]:
                    raise InputError(
                        f"{term!r} acts on a transition to {target!r}, which cannot happen"
                    )
                array = p[EFFECT_KINDS[kind].name]
                array[i, names.index(target), c] = _numbers(value, f"{kind} effect")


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
        _check_keys(sampling, "sampling", "rate", "observed")
        p.sampling_rate[i] = _numbers(sampling["rate"], "sampling rate")
        if "observed" in sampling:
            p.sampling_observed[i] = _numbers(sampling["observed"], "observed", p.mean.shape[1:])
    return "informative" if informative else "simulation"


def _decode_transform(stream: str, transform: Any) -> Transform:
    _check_keys(transform, f"the transform of {stream!r}", "", "log lower upper")
    bounds = {k: float(_numbers(transform[k], k)) for k in ("lower", "upper") if k in transform}
    return Transform(log=_boolean(transform, "log"), **bounds)


def _decode_covariate(covariate: Any) -> Covariate:
    _check_keys(covariate, "a covariate", "name", "centre levels varying cuts step")
    return Covariate(
        str(covariate["name"]),
        float(_numbers(covariate.get("centre", 0.0), "centre")),
        tuple(map(str, _sequence(covariate.get("levels", []), "levels"))),
        _boolean(covariate, "varying"),
        tuple(_sequence(covariate.get("cuts", []), "cuts")),
        covariate.get("step"),
    )


# Checked access to parsed JSON.


def _check_keys(content: Any, what: str, required: str, optional: str = "") -> None:
    """`required` and `optional` list keys, separated by spaces."""
    known = required.split() + optional.split()
    for key in _mapping(content, what):
        if key not in known:
            raise InputError(f"{what} has the unknown key {key!r}; it can have {known}")
    for key in required.split():
        if key not in content:
            raise InputError(f"{what} lacks {key!r}")


def _mapping(content: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(content, Mapping):
        raise InputError(f"{what} must be a JSON object, not {content!r:.60}")
    return content


def _sequence(content: Any, what: str) -> list[Any]:
    if isinstance(content, str) or not isinstance(content, Sequence):
        raise InputError(f"{what} must be a list, not {content!r:.60}")
    return list(content)


def _boolean(content: Mapping[str, Any], key: str) -> bool:
    value = content.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")
    return value


def _numbers(content: Any, what: str, shape: tuple[int, ...] = ()) -> Floats:
    wanted = f"finite numbers of shape {shape}" if shape else "a finite number"
    try:
        array = np.asarray(content)
    except ValueError:
        raise InputError(f"{what} must be {wanted}, but its rows differ in length") from None
    if array.dtype.kind not in "iuf" or array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{what} must be {wanted}, not {content!r:.60}")
    return array.astype(float)
