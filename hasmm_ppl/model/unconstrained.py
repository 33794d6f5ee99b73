"""A model's free parameters as one real vector, identified and free of units.

Each parameter has the coordinate that its declaration gives it, except that

- probabilities that sum to 1, and the effects on `initial`, are log odds against the largest;
- eta, beta and their effect are differences from the state's most probable transition;
- a rate with a `ratio` is optimised as the duration in that ratio, such as the mean sojourn.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.constraints import RELATIVE, Constraints, entry_name
from hasmm_ppl.model.hasmm import HASMM, entries
from hasmm_ppl.model.parameters import DEFAULT_EFFECTS, EFFECT_KINDS, HAZARD, Parameters
from hasmm_ppl.model.summaries import mean_stays, reading_moments
from hasmm_ppl.model.validity import check_steady
from hasmm_ppl.seams import Parameter, Units


class Unconstrained:
    """Coordinates for the models that share `model`'s structure and its `fixed` parameters.

    `fixed` names the entries that are fixed, or is `Constraints`. Tied entries share a coordinate.
    Values on the edge of their support, such as a probability of 0, are fixed too. So is whatever
    no data can identify, such as the probability of measuring a model's only stream.
    """

    def __init__(
        self, model: HASMM, fixed: Iterable[str] | Constraints = (), units: Units | None = None
    ):
        self.base, self.units = model, _units_of(model) if units is None else units
        p, constraints = model.parameters, Constraints.of(model, fixed)
        loose = {name: ~held for name, held in constraints.held.items()}
        ties = constraints.ties
        simplexes = [name for name, k in model.declarations.items() if k.support == "simplex"]
        self._sharing = {name: loose[name] & (p[name] > 0) for name in simplexes}
        self._likeliest = {
            name: np.argmax(_pooled(p[name], ties.get(name)) * sharing, -1, keepdims=True)
            for name, sharing in self._sharing.items()
        }
        self._first = self._likeliest["initial"].item()
        logit = np.where(model.allowed, p.eta + p.beta * mean_stays(model)[:, None], -np.inf)
        # Rounding breaks ties in the same way in every unit of time.
        self._usual_exit: Any = np.arange(model.n_states), np.argmax(logit.round(9), axis=1)
        if constraints.depend_on_order:
            self._usual_exit = (np.arange(model.n_states), model.allowed.argmax(axis=1))
        if constraints.depend_on_order or p.initial[self._first] == 0:
            self._first = np.argmax((p.initial > 0) * (2 - model.absorbing))
        self._free = {name: mask & loose[name] for name, mask in self._identified().items()}
        if HAZARD.name in p:
            check_steady(model, self._free[HAZARD.name])
        ratios = {name for pair in self._ratios() for name in pair}
        self._moving = [name for name, mask in self._free.items() if mask.any() or name in ratios]
        where = [(name, index) for name, mask in self._free.items() for index in np.argwhere(mask)]
        numbers: dict[Any, int] = {}
        keys = [
            (name, tie) if name in ties and (tie := ties[name][*index]) >= 0 else k
            for k, (name, index) in enumerate(where)
        ]
        self._coordinate = np.array([numbers.setdefault(k, len(numbers)) for k in keys], np.int64)
        """The coordinate of each free entry."""
        where = [where[k] for k in np.unique(self._coordinate, return_index=True)[1]]
        self.declarations = [_declaration(model, name, index[0]) for name, index in where]
        """The declaration of each coordinate's parameter."""
        self.names = tuple(entry_name(model, model.declarations[k], index) for k, index in where)
        self.fields = np.array([name for name, _ in where], str)
        self.states = np.array([index[0] for _, index in where], np.int64)
        in_matrix = np.array([k.support == "covariance" for k in self.declarations], bool)
        self.below_diagonal = in_matrix & np.array([len(set(k[1:])) > 1 for _, k in where], bool)
        """The coordinates that correlate streams."""
        self._sources: dict[str, Ints] = {}
        """For a parameter that a block's streams share, the flat index that each entry copies."""
        for i, block, _ in model.each_block():
            for name in block.shared:
                identity = np.arange(p[name].size).reshape(p[name].shape)
                source = self._sources.setdefault(name, identity)
                source[i, list(block.streams)] = source[i, block.streams[0]]
        self._check_ties(ties)

    def __len__(self) -> int:
        return len(self.names)

    def vector(self, parameters: Parameters) -> Floats:
        z = {}
        for name, declared in self.base.declarations.items():
            value = parameters[name]
            z[name] = declared.coordinate(value - self._reference(declared, value), self.units)
        for name, over in self._ratios():
            z[name] = z[over] - z[name]
        with np.errstate(divide="ignore", invalid="ignore"):  # Only in entries that are fixed.
            for name, likeliest in self._likeliest.items():
                z[name] = np.log(z[name] / np.take_along_axis(z[name], likeliest, axis=-1))
        return self._gather(z) / np.bincount(self._coordinate)

    def parameters(self, vector: Floats) -> Parameters:
        z, base, declarations = self._scatter(vector), self.base.parameters, self.base.declarations
        for name, over in self._ratios():
            fixed = declarations[over].coordinate(base[over], self.units)
            z[name] = np.where(self._free[over], z[over], fixed) - z[name]
        moved = {name: array.copy() for name, array in base.items()}
        for name in (name for name in self._moving if name not in self._sharing):
            declared = declarations[name]
            free: Any = self._free[name]
            if declared.support == "covariance":
                free = free.any(axis=(1, 2), keepdims=True)
            value = declared.value(z[name], self.units) + self._reference(declared, base[name])
            moved[name] = np.where(free, value, base[name])
        for name, sharing in self._sharing.items():
            share = softmax(np.where(sharing, z[name], -np.inf))
            free = sharing & self._free[name].any(axis=-1, keepdims=True)
            total = (base[name] * sharing).sum(axis=-1, keepdims=True)
            moved[name] = np.where(free, share * total, base[name])
        for name, source in self._sources.items():
            moved[name] = moved[name].take(source)
        return Parameters(**moved)

    def model(self, vector: Floats) -> HASMM:
        return self.base.replace(parameters=self.parameters(vector))

    def positions(self) -> dict[str, Ints]:
        """For each entry of each parameter, the index of its coordinate, or -1 if it has none."""
        numbered = self._scatter(np.arange(1.0, len(self) + 1))
        return {name: array.astype(np.int64) - 1 for name, array in numbered.items()}

    def pull_back(self, at: Floats | Parameters, gradient: Parameters) -> Floats:
        """The gradient in the coordinates, from that in the parameters. `at` may be in either."""
        p = at if isinstance(at, Parameters) else self.parameters(at)
        declarations = self.base.declarations
        by = {k: declarations[k].pull_back(p[k], gradient[k], self.units) for k in self._moving}
        self.through_ratios(by, slice(None))
        for name, sharing in self._sharing.items():
            share, by_value = p[name] * sharing, np.where(sharing, gradient[name], 0)
            whole = np.maximum(share.sum(axis=-1, keepdims=True), 1e-300)
            by[name] = share * (by_value - (by_value * share).sum(axis=-1, keepdims=True) / whole)
        return self._gather(by)

    def through_ratios(self, by: dict[str, Floats], states: int | slice) -> None:
        """Turn gradients in each parameter's own coordinate into gradients in those used here."""
        for name, over in self._ratios():
            if name in by:
                by[over], by[name] = by[over] + by[name] * self._free[name][states], -by[name]

    def _check_ties(self, ties: dict[str, Ints]) -> None:
        """Equal coordinates must give equal values. This is tested at an arbitrary point."""
        for name, tie in ties.items():
            value = getattr(self.parameters(np.sin(np.arange(len(self)) + 1)), name)
            value = value - self._reference(self.base.declarations[name], value)
            tie = np.where(self._sharing.get(name, self._free[name]), tie, -1)
            if not np.allclose(value, _pooled(value, tie), rtol=1e-9, atol=1e-12):
                raise InputError(
                    f"cannot tie these entries of {name}: tied entries must be of one stream and "
                    "one term. To tie probabilities, constrain the whole row. To tie Gamma rates, "
                    "tie the shapes too."
                )

    def _ratios(self) -> list[tuple[str, str]]:
        return [(name, k.ratio[0]) for name, k in self.base.declarations.items() if k.ratio]

    def _reference(self, declared: Parameter, value: Floats) -> Floats | float:
        """The entry to subtract from a parameter of which only differences are identified."""
        if "next_state" in declared.dims and declared.name in RELATIVE:
            return np.expand_dims(value[self._usual_exit], 1)
        return value[self._first] if declared.name == "initial_effect" else 0.0

    def _identified(self) -> dict[str, Bools]:
        """Per parameter, the entries that have a coordinate unless they are fixed."""
        model, p = self.base, self.base.parameters
        masks: dict[str, Bools] = {name: np.zeros(array.shape, bool) for name, array in p.items()}
        for i, law in enumerate(model.law_types):
            for declared in law.parameters:
                masks[declared.name][i] = True
        for i, block, values in model.each_block():
            identified = block.identified(values)
            for k in block.parameters:
                masks[k.name][entries(k, i, block.streams)] = identified.get(k.name, True)
        other_state, other_exit = np.arange(model.n_states) != self._first, model.allowed.copy()
        other_exit[self._usual_exit] = other_exit[model.has_hazards] = False
        chain: dict[str, Any] = model.hazard_parameters | {
            "initial": True,
            "eta": other_exit,
            "beta": other_exit,
            "sampling_rate": model.informative & model.timed,
            "sampling_observed": (model.informative and len(model.streams) > 1)
            & model.timed[:, None],
            "initial_effect": ((p.initial > 0) & other_state)[:, None] & ~model.varying,
            "stay_effect": (model.timed & ~model.has_hazards)[:, None],
            "hazard_effect": model.allowed[..., None],
            "transition_effect": other_exit[..., None],
            "mean_effect": masks["mean"][..., None] & ~model.schedule.of_period,
        }
        for name, declared in model.declarations.items():
            masks[name] |= chain.get(name, False)
            masks[name] &= np.isfinite(declared.coordinate(p[name], self.units))
        for name, likeliest in self._likeliest.items():
            masks[name] &= self._sharing[name] & (np.arange(masks[name].shape[-1]) != likeliest)
        for kind in set(DEFAULT_EFFECTS) - set(model.effects):
            masks[EFFECT_KINDS[kind].name][:] = False
        return masks

    def _gather(self, z: dict[str, Floats]) -> Floats:
        """For each coordinate, the sum over its entries."""
        each = np.concatenate([np.zeros(0), *(z[name][self._free[name]] for name in self._moving)])
        return np.bincount(self._coordinate, each).astype(float)

    def _scatter(self, vector: Floats) -> dict[str, Floats]:
        z: dict[str, Floats] = {}
        used, vector = 0, vector[self._coordinate]
        for name, mask in self._free.items():
            z[name], count = np.zeros(mask.shape), int(np.count_nonzero(mask))
            z[name][mask], used = vector[used : used + count], used + count
        return z


def _pooled(value: Floats, tie: Ints | None) -> Floats:
    """Tied entries replaced by their mean."""
    if tie is None:
        return value
    total, count = (np.bincount(tie.ravel() + 1, each) for each in (value.ravel(), None))
    return np.where(tie < 0, value, total[tie + 1] / count[tie + 1])


def _declaration(model: HASMM, name: str, state: int) -> Parameter:
    """Distributions or families that share a parameter may bound it differently."""
    parts: tuple[Any, ...] = model.law_types[state], *model.blocks[state]
    matches = (declared for part in parts for declared in part.parameters if declared.name == name)
    return next(matches, model.declarations[name])


def _units_of(model: HASMM) -> Units:
    mean, variance = reading_moments(model)
    time = float(np.exp(np.log(mean_stays(model)[model.timed]).mean()))
    spread = np.sqrt(variance.mean(0))  # It is 0 for a stream with one level.
    return Units(time, mean.mean(0), spread + (spread == 0), np.ones(len(model.terms)))
