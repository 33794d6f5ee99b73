"""The variables that are sampled, and the HASMM's parameters as expressions of them.

A `Declarer` declares those of sojourn distributions and emission families. Starting values are
moved off any boundary on which the maximum of the likelihood lies.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.bayes.families import family_variables
from hasmm_ppl.bayes.priors import Law, Priors, default_prior
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import entry_name, find_entries
from hasmm_ppl.model.effects import ODDS
from hasmm_ppl.model.parameters import EFFECT_KINDS, HAZARD, SAMPLING
from hasmm_ppl.seams import Parameter
from hasmm_ppl.seams.family import Values
from hasmm_ppl.seams.registry import DECLARED


def move_label(state: str, next_state: str) -> str:
    return f"{state} -> {next_state}"


class Moves:
    """The transitions with an eta and a beta: those from a state with several, and no hazards."""

    def __init__(self, template: HASMM) -> None:
        self.mask = (template.exits == ODDS) & (template.allowed.sum(axis=1, keepdims=True) > 1)
        self.origin, target = np.nonzero(self.mask)
        names = template.states
        self.labels = [
            move_label(names[i], names[j]) for i, j in zip(self.origin, target, strict=True)
        ]
        together = self.origin[:, None] == self.origin
        self.centring = np.eye(len(together)) - together / together.sum(axis=1)

    def to_matrix(self, values: TensorVariable) -> TensorVariable:
        """(moves, ...) -> (N, N, ...), with zeros elsewhere."""
        return _scatter(values, self.mask)

    def declare(self, priors: Priors, name: str, start: Floats, *dims: str) -> TensorVariable:
        """Only differences within a state matter, so the reported values sum to zero."""
        initial = self.centring @ start[self.mask]
        free = priors.declare(
            name,
            ("move", *dims),
            initial,
            default_prior(DECLARED[name], priors.units),
            f"{name}_uncentred",
        )
        if name in priors.entries:  # An entry is measured from its state's first transition.
            first = np.searchsorted(self.origin, self.origin)
            free = priors.entries.impose(
                name, self.mask, initial - initial[first], free - free[first]
            )
        return self.to_matrix(pm.Deterministic(name, self.centring @ free, dims=("move", *dims)))


def _scatter(values: TensorVariable, mask: np.ndarray) -> TensorVariable:
    """Lay the first axis of `values` over the true entries of `mask`, with zeros elsewhere."""
    index = np.where(mask, np.cumsum(mask).reshape(mask.shape), 0)
    return pt.concatenate([pt.zeros_like(values[:1]), values])[index]


def coordinates(template: HASMM) -> dict[str, list[str]]:
    states, streams = np.array(template.states), template.streams
    coords = {
        "state": list(template.states),
        "first_state": states[template.parameters.initial > 0].tolist(),
        "move": Moves(template).labels,
        "stream": list(streams),
        "term": list(template.terms),
    }
    return {dim: labels for dim, labels in coords.items() if labels}


class Declarer:
    """Declares variables over the states and streams that some distributions or blocks cover.

    `where` pairs each state with one of them. `p` holds their starting values.
    """

    scatter = staticmethod(_scatter)

    def __init__(
        self,
        template: HASMM,
        priors: Priors,
        fixed: Collection[str],
        label: str,
        where: Sequence[tuple[int, Any]],
    ) -> None:
        self._template, self._priors, self.fixed, self._where = template, priors, fixed, where
        self._label = label
        self.blocks = [each for _, each in where]
        self._states = sorted({i for i, _ in where})
        covered = {
            d
            for each in self.blocks
            for d in getattr(each, "streams", range(len(template.streams)))
        }
        self._streams = sorted(covered)
        self.streams = [template.streams[d] for d in self._streams]
        self.units = priors.units.of_streams(self._streams)
        self.known: dict[str, Any] = {}
        """Expressions that were declared earlier, for the numerator of a `ratio`."""
        self._dims, states = {}, [template.states[i] for i in self._states]
        for dim, names, whole in (
            ("state", states, template.states),
            ("stream", self.streams, template.streams),
        ):
            self._dims[dim] = dim if len(names) == len(whole) else f"{label}_{dim}"
            self.dimension(self._dims[dim], names)
        fields = dict(template.parameters)
        self.p = Values(**{name: fields[name][self._index(name)] for name in fields})

    def __call__(self, name: str, dims: tuple[str, ...], start: Floats, prior: Law) -> Any:
        """A random variable over the states and these dimensions."""
        taken = name in self._priors.declared  # By another family, for other streams.
        label = f"{self._label}_{name}" if taken else name
        entries = self._priors.entries
        if name not in entries or DECLARED[name].support == "simplex":
            return self._priors.declare(label, self._named(dims), start, prior)
        where, values = self._index(name), getattr(self.p, name)
        if np.ndim(start) < values.ndim:  # One value serves all of a state's streams.
            if len(self.blocks) > len(self._states):
                entries.refuse(name)
            where, values = (self._states, self._streams[0]), values[:, 0]
        free = self._priors.declare(label, self._named(dims), start, prior, f"{label}_free")
        return self.report(label, dims, entries.impose(name, where, values, free))

    def report(self, name: str, dims: tuple[str, ...], value: Any) -> Any:
        """Keep a function of the variables in the posterior."""
        return pm.Deterministic(name, value, dims=self._named(dims))

    def dimension(self, name: str, labels: Sequence[str]) -> None:
        pm.modelcontext(None).add_coord(name, list(labels))

    def prior_of(self, declared: Parameter) -> Law:
        return default_prior(declared, self.units)

    def linked(self, test: Callable[[Any], bool]) -> Bools:
        """(states, streams, streams) which streams share a block that passes the test."""
        together = np.zeros(self._template.parameters.covariance.shape, bool)
        for i, block in self._where:
            together[i][np.ix_(block.streams, block.streams)] = test(block)
        return together[self._index("covariance")]

    def each(self, parameters: Iterable[Parameter]) -> dict[str, Any]:
        """Declare each parameter that is not fixed, with its declared prior."""
        expressions = {}
        for declared in parameters:
            if declared.name in self.fixed:
                continue
            start = getattr(self.p, declared.name)
            if declared.ratio:
                top, bottom = declared.ratio
                numerator = getattr(self.p, top)
                prior = self.prior_of(dataclasses.replace(declared, unit="time"))
                denominator = self(bottom, declared.dims, numerator / start, prior)
                ratio = self.known.get(top, numerator) / denominator
                expressions[declared.name] = self.report(declared.name, declared.dims, ratio)
                continue
            if declared.support == "probability":
                start = np.clip(start, 0.01, 0.99)
            elif declared.logarithmic and declared.unit is None:
                start = np.clip(start, 0.2, 20)
            expressions[declared.name] = self(
                declared.name, declared.dims, start, self.prior_of(declared)
            )
        return expressions

    def place(self, expressions: dict[str, Any], into: dict[str, Any]) -> None:
        """Insert the variables into the model's whole arrays."""
        for name, value in expressions.items():
            whole = into.get(name, self._template.parameters[name])
            covers = getattr(self.p, name).shape == self._template.parameters[name].shape
            into[name] = value if covers else pt.as_tensor(whole)[self._index(name)].set(value)

    def _index(self, name: str) -> tuple[Any, ...]:
        axes = sum(dim.endswith("stream") for dim in DECLARED[name].dims)
        return np.ix_(self._states, *[self._streams] * axes)

    def _named(self, dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(self._dims.get(dim, dim) for dim in ("state", *dims))


def all_parameters(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    """An expression for each parameter that is not fixed."""
    p, moves, expressions = template.parameters, Moves(template), _initial(template, priors, fixed)
    with_sojourn = [(i, None) for i in np.flatnonzero(template.timed).tolist()]
    timed = Declarer(template, priors, fixed, "timed", with_sojourn)
    laws = list(enumerate(template.law_types))
    of_sojourns = {declared.name: declared for _, law in laws for declared in law.parameters}
    for declared in of_sojourns.values():
        using = [(i, law) for i, law in laws if declared.name in {k.name for k in law.parameters}]
        declare = Declarer(template, priors, fixed, declared.name, using)
        if declared.ratio and declared.ratio[0] in expressions:
            declare.known[declared.ratio[0]] = expressions[declared.ratio[0]][[i for i, _ in using]]
        declare.place(declare.each([declared]), expressions)
    for name, uses in template.hazard_parameters.items():
        if name not in fixed:
            expressions[name] = _by_transition(template, priors, DECLARED[name], uses)
    for name in ("eta", "beta"):
        if name not in fixed and moves.labels:
            expressions[name] = moves.declare(priors, name, p[name])
    blocks = [(i, block) for i, block, _ in template.each_block()]
    for family in dict.fromkeys(type(block) for _, block in blocks):
        declare = Declarer(
            template, priors, fixed, family.name, [x for x in blocks if type(x[1]) is family]
        )
        declare.place(family_variables(declare), expressions)
    if template.informative:
        rate = dataclasses.replace(SAMPLING[0], prior=(np.log(priors.observations), 1))
        # With one stream, only the rate times the probability of measuring is identified.
        timed.place(timed.each([rate, SAMPLING[1]][: len(template.streams)]), expressions)
    if template.terms:
        expressions |= _effects(template, priors, fixed, timed)
    return expressions


def _initial(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    can_start = template.parameters.initial > 0
    if "initial" in fixed or can_start.sum() < 2:
        return {}
    start = template.parameters.initial[can_start] + 0.01
    dim = "state" if can_start.all() else "first_state"
    prior = "Dirichlet", np.where(template.absorbing, 1.0, 2.0)[can_start]
    initial = priors.declare("initial", (dim,), start / start.sum(), prior)
    return {"initial": initial if can_start.all() else _scatter(initial, can_start)}


def _effects(
    template: HASMM, priors: Priors, fixed: Collection[str], declare: Declarer
) -> dict[str, Any]:
    p, moves, expressions = template.parameters, Moves(template), {}
    fixed = {*fixed, *(k.name for kind, k in EFFECT_KINDS.items() if kind not in template.effects)}
    if "initial_effect" not in fixed and np.count_nonzero(p.initial) > 1:
        dims, centring = ("state", "term"), np.eye(template.n_states) - 1 / template.n_states
        prior, name = declare.prior_of(DECLARED["initial_effect"]), "initial_effect_uncentred"
        free = priors.declare("initial_effect", dims, centring @ p.initial_effect, prior, name)
        expressions["initial_effect"] = pm.Deterministic(
            "initial_effect", centring @ free, dims=dims
        )
    stretched = [(i, None) for i in np.flatnonzero(template.timed & ~template.has_hazards).tolist()]
    if "stay_effect" not in fixed and stretched:
        if template.hazards:
            declare = Declarer(template, priors, fixed, "stay_effect", stretched)
        declare.place(declare.each([DECLARED["stay_effect"]]), expressions)
    if "transition_effect" not in fixed and moves.labels:
        effect = moves.declare(priors, "transition_effect", p.transition_effect, "term")
        expressions["transition_effect"] = effect
    blocks = [(i, k) for i, k, _ in template.each_block() if DECLARED["mean"] in k.parameters]
    if "mean_effect" not in fixed and blocks:
        with_mean = Declarer(template, priors, fixed, "mean_effect", blocks)
        with_mean.place(with_mean.each([DECLARED["mean_effect"]]), expressions)
    if HAZARD.name not in fixed:
        expressions[HAZARD.name] = _by_transition(template, priors, HAZARD, template.allowed)
    return expressions


def _by_transition(template: HASMM, priors: Priors, declared: Parameter, uses: Bools) -> Any:
    """A parameter of these (N, N) transitions' hazards. Entries may have their own priors."""
    name, whole = declared.name, template.parameters[declared.name]
    dim = "allowed_move" if (uses == template.allowed).all() else f"{name}_move"
    labels = [move_label(*(template.states[i] for i in move)) for move in np.argwhere(uses)]
    pm.modelcontext(None).add_coord(dim, labels)
    dims, prior = (dim, *declared.dims[1:]), default_prior(declared, priors.units)
    start = whole
    if declared is not HAZARD:  # A transition that never happened has an estimate of 0.
        centre, reach = declared.prior[0], 3 * declared.prior[1]
        inside = declared.coordinate(whole, priors.units).clip(centre - reach, centre + reach)
        start = declared.value(inside, priors.units)
    singled_out = [key for key in priors.supplied if key.startswith(f"{name}[")]
    if name not in priors.entries and not singled_out:
        value = priors.declare(name, dims, start[uses], prior)
    else:
        value = priors.declare(name, dims, start[uses], prior, f"{name}_free")
        taken = np.zeros(whole.shape, bool)
        for k, key in enumerate(singled_out, 1):
            chosen = _singled_out(template, priors, key, uses, taken)
            entries = [entry_name(template, declared, index) for index in np.argwhere(chosen)]
            pm.modelcontext(None).add_coord(f"{name}_{k}_entry", entries)
            part = priors.declare(key, (f"{name}_{k}_entry",), start[chosen], (), f"{name}_{k}")
            value, taken = value[np.nonzero(chosen[uses])].set(part), taken | chosen
        value = priors.entries.impose(name, uses, whole[uses], value)
        value = pm.Deterministic(name, value, dims=dims)
    return _scatter(value, uses) + (whole.T * ~uses.T).T


def _singled_out(template: HASMM, priors: Priors, key: str, uses: Bools, taken: Bools) -> Bools:
    """The free entries that a prior's key names, with those that are tied to them."""
    declared, indices = find_entries(template, key.replace("->", ","), "give a prior to")
    named = np.zeros(taken.shape, bool)
    for index in indices:
        named[index] = True
    chosen = (priors.entries.free_with_ties(declared.name, named).T & uses.T).T
    if not chosen.any() or (chosen & taken).any():
        raise InputError(f"cannot give a prior to {key!r}: it is fixed or unused, or has a prior")
    return chosen
