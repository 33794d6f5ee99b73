"""What defines a model: its names, its allowed moves, its members and their parameters."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from hasmm_ppl._names import named
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.covariates import Covariate
from hasmm_ppl.model.parameters import EFFECT_KINDS, HAZARD, Parameters, shape_of
from hasmm_ppl.model.transforms import Transform
from hasmm_ppl.seams import Family, Parameter, StayLaw
from hasmm_ppl.seams.family import Values
from hasmm_ppl.seams.registry import DECLARED, member


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Definition:
    """The fields of a `HASMM`, for the code that checks, stores and describes one."""

    states: tuple[str, ...]
    """The names of the N states."""
    streams: tuple[str, ...]
    """The names of the D streams."""
    adverse: str
    """The absorbing state that risk refers to."""
    allowed: Bools
    """(N, N) which moves can happen. A state with none is absorbing."""
    kernels: tuple[str, ...] = ()
    """The kernel of each state: that of its first block to have one, or else "white"."""
    parameters: Parameters
    """Every continuous parameter, in read-only arrays."""
    independent: tuple[bool, ...] = ()
    """Per state: are the streams independent, with a length scale each? Empty means none are."""
    stays: tuple[str, ...] = ()
    """The name of each state's stay law. Empty means that all are Gamma."""
    blocks: tuple[tuple[Family, ...], ...] = ()
    """Each state's blocks of streams. Empty means one Gaussian process over all streams."""
    sampling: str | None = None
    """None; "simulation", if the sampling parameters only simulate; or "informative"."""
    transforms: Mapping[str, Transform] = field(default_factory=dict)
    """By stream, what is done to its raw values before the model sees them."""
    covariates: tuple[Covariate, ...] = ()
    """What acts on an episode, through C terms."""
    effects: tuple[str, ...] = ()
    """The kinds of effect that terms have. Empty means "initial", "stay", "transitions" and "mean";
    the fifth is "hazard"."""
    time_unit: str | None = None
    """Such as "hours". A cohort that states another unit is refused."""
    horizon: float | None = None
    """The horizon that the model was trained for, and the default when it scores."""
    emission_power: float = 1.0
    """Power on the emission density. It serves scoring only."""
    reading: Mapping[str, Any] = field(default_factory=dict)
    """How the training cohort was read, as plain JSON. The commands read new files alike."""

    def __post_init__(self) -> None:
        vars(self).update(
            states=tuple(self.states),
            streams=tuple(self.streams),
            covariates=tuple(self.covariates),
            transforms=MappingProxyType(dict(self.transforms)),
            allowed=_read_only(self.allowed, bool),
            stays=() if set(self.stays) <= {"gamma"} else tuple(self.stays),
            effects=_kinds(self.effects),
        )
        for name in ("kernels", "independent", "stays", "blocks"):
            if len(getattr(self, name)) not in (0, self.n_states) or not (
                len(self.kernels) or self.blocks
            ):
                raise InputError(f"{name} must cover the {self.n_states} states")
        self._settle_blocks()
        given = self.parameters
        arrays = (given if isinstance(given, Parameters) else Parameters(*given))._asdict()
        for own in self.declarations.values():
            arrays.setdefault(own.name, own.neutral(self.shape_of(own)))
            if self.blocks and own.support == "covariance":
                arrays[own.name] = self._within_blocks(own, np.asarray(arrays[own.name], float))
        used = {name: _read_only(arrays[name], float) for name in self.declarations}
        vars(self).update(parameters=Parameters(**used))

    def _within_blocks(self, own: Parameter, matrices: Floats) -> Floats:
        """Entries that no block uses become the identity's, so that they cannot spoil the whole."""
        kept = own.neutral(self.shape_of(own))
        if matrices.shape != kept.shape:
            return matrices
        for i, blocks in enumerate(self.emissions):
            for block in blocks:
                if own in block.parameters and {*block.streams} <= {*range(len(self.streams))}:
                    kept[entries(own, i, block.streams)] = matrices[entries(own, i, block.streams)]
        return kept

    def _settle_blocks(self) -> None:
        """`kernels` and `independent` are shorthand for each state's first block with a kernel."""
        plain = GaussianProcess(tuple(range(len(self.streams))))
        emissions = [list(own) for own in self.blocks or [[plain]] * self.n_states]
        emissions = [own if timed else [] for own, timed in zip(emissions, self.timed, strict=True)]
        leading = []
        for i, own in enumerate(emissions):
            k = next((k for k, block in enumerate(own) if hasattr(block, "kernel")), None)
            said: dict[str, Any] = {"kernel": self.kernels[i]} if len(self.kernels) else {}
            said |= {"independent": bool(self.independent[i])} if len(self.independent) else {}
            if k is not None:
                own[k] = dataclasses.replace(own[k], **said)
            leading.append(GaussianProcess((), "white") if k is None else own[k])
        is_plain = all(
            len(own) == 1 and type(own[0]) is type(plain) and own[0].streams == plain.streams
            for own, timed in zip(emissions, self.timed, strict=True)
            if timed
        )
        vars(self).update(
            kernels=tuple(block.kernel for block in leading),  # type: ignore[attr-defined]
            independent=tuple(block.independent for block in leading),  # type: ignore[attr-defined]
            blocks=() if is_plain else tuple(map(tuple, emissions)),
            _emissions=tuple(map(tuple, emissions)),
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with other attributes or parameters: ``model.replace(beta=0, horizon=12)``.

        Parameters
        ----------
        **changes
            Fields of the model, or of its `parameters`. Those are broadcast to their shapes. If
            `covariates` has more or fewer terms, each keeps its effects, and a new one has none.

        Raises
        ------
        InputError
            If a parameter has the wrong shape or is not this model's, or the result is not well
            defined.
        """
        terms = [term for known in changes.get("covariates", ()) for term in known.terms]
        if "covariates" in changes and len(terms) != len(self.terms):
            changes.setdefault("parameters", self._with_effects_of(terms))
        arrays = Parameters._asdict(changes.pop("parameters", self.parameters))
        given = set(changes) & set(DECLARED)
        for name in given:
            shape = arrays[name].shape if name in arrays else self.shape_of(DECLARED[name])
            try:
                arrays[name] = np.broadcast_to(np.asarray(changes.pop(name), float), shape)
            except ValueError:
                raise InputError(f"{name} must be numbers of shape {shape}") from None
        if changes.get("blocks"):
            changes = {"kernels": (), "independent": ()} | changes
        changed = dataclasses.replace(self, parameters=Parameters(**arrays), **changes)
        for name in given - set(changed.declarations):
            raise InputError(f"no stay law or family of this model has a parameter {name!r}")
        return changed

    def _with_effects_of(self, terms: Sequence[str]) -> Parameters:
        chosen = np.equal.outer(np.array(self.terms, str), np.array(terms, str))
        arrays = self.parameters._asdict()
        effects = (name for name, own in self.declarations.items() if "term" in own.dims)
        return Parameters(**arrays | {name: arrays[name] @ chosen for name in effects})

    def reorder(self, order: Sequence[int]) -> Self:
        """The same model with its states, names included, listed in another order.

        Parameters
        ----------
        order : sequence of int
            The old position of each new state.
        """
        index, moved, n = list(order), {}, self.n_states
        if sorted(i + n * (i < 0) for i in index) != list(range(n)):
            raise InputError(f"order must list each of the {n} states' positions once, not {index}")
        for own, array in zip(self.declarations.values(), self.parameters, strict=True):
            moved[own.name] = array[index][:, index] if "next_state" in own.dims else array[index]
        by_state = {
            k: getattr(self, k) for k in ("states", "kernels", "independent", "stays", "blocks")
        }
        return self.replace(
            **{name: [each[i] for i in index] for name, each in by_state.items() if each},
            allowed=self.allowed[np.ix_(index, index)],
            parameters=Parameters(**moved),
        )

    def given(self, covariates: Mapping[str, Any]) -> Self:
        """The covariate-free model of an episode with these covariate values.

        Parameters
        ----------
        covariates : mapping
            A value for each, by name. A varying covariate is held at its value, which is on the
            transformed scale.

        Raises
        ------
        InputError
            If a value is missing or unusable.
        """
        terms = (known.encode(named(known.name, covariates)) for known in self.covariates)
        return self.at(np.concatenate([np.zeros(0), *terms]))

    def at(self, terms: Floats) -> Self:
        """The covariate-free model of an episode whose terms stay at these (C,) values.

        :meta private:
        """
        return self.replace(
            covariates=(),
            effects=(),
            transforms={k: t for k, t in self.transforms.items() if k in self.streams},
            parameters=self.parameters.at(terms, self.allowed),
        )

    def encode(self, covariates: Mapping[str, Any]) -> Floats:
        """The (C,) terms of an episode with these covariate values, before its first row.

        Parameters
        ----------
        covariates : mapping
            A value for each, by name. Those that vary need none, and their terms are 0.
        """
        terms = [
            np.zeros(len(known.terms))
            if known.varying
            else known.encode(named(known.name, covariates))
            for known in self.covariates
        ]
        return np.concatenate([np.zeros(0), *terms])

    @property
    def n_states(self) -> int:
        """The number of states, N."""
        return len(self.states)

    @property
    def absorbing(self) -> Bools:
        """(N,) which states are absorbing."""
        return self.allowed.sum(axis=1) == 0

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Names of the absorbing states."""
        return tuple(name for name, ends in zip(self.states, self.absorbing, strict=True) if ends)

    @property
    def informative(self) -> bool:
        """Whether the times and patterns of measurement enter the likelihood."""
        return self.sampling == "informative"

    @property
    def terms(self) -> tuple[str, ...]:
        """Names of the covariate terms."""
        return tuple(term for covariate in self.covariates for term in covariate.terms)

    @property
    def varying(self) -> Bools:
        """(C,) which terms change within an episode."""
        return np.array([known.varying for known in self.covariates for _ in known.terms], bool)

    @property
    def varies(self) -> bool:
        """Whether any term does.

        :meta private:
        """
        return any(known.varying for known in self.covariates)

    @property
    def timed(self) -> Bools:
        """(N,) which states have stays of some length, and so readings: all but instant endings."""
        return np.array([not law.instant for law in self.law_types])

    @property
    def emissions(self) -> tuple[tuple[Family, ...], ...]:
        """Each state's blocks of streams, whether or not `blocks` spells them out."""
        return vars(self)["_emissions"]

    @cached_property
    def law_types(self) -> tuple[type[StayLaw], ...]:
        """The class of each state's stay law.

        :meta private:
        """
        return tuple(member("stay law", name) for name in self.stays or ["gamma"] * self.n_states)

    def laws(self, p: Parameters | None = None) -> tuple[StayLaw, ...]:
        """Each state's stay law.

        Parameters
        ----------
        p : Parameters, optional
            By default, the model's own.
        """
        values = (self.parameters if p is None else p)._asdict()
        return tuple(
            law(**{own.name: values[own.name][i] for own in law.parameters})
            for i, law in enumerate(self.law_types)
        )

    @cached_property
    def declarations(self) -> dict[str, Parameter]:
        """The declaration of each field of `parameters`, in their order.

        :meta private:
        """
        members: list[Any] = [*self.law_types, *(block for own in self.emissions for block in own)]
        added = sorted({own.name for each in members for own in each.parameters})
        hazard = [HAZARD.name] * ("hazard" in self.effects)
        return {name: DECLARED[name] for name in (*Parameters._fields, *hazard, *added)}

    def shape_of(self, own: Parameter) -> tuple[int, ...]:
        """The shape of a parameter's array in this model.

        :meta private:
        """
        levels = max(
            (len(getattr(b, "levels", ())) for own in self.emissions for b in own), default=0
        )
        return shape_of(own, self.n_states, len(self.streams), len(self.terms), max(levels, 1))

    def each_block(self, p: Parameters | None = None) -> Iterator[tuple[int, Family, Values]]:
        """Each state's index with each of its blocks, and that block's values in `p` or the model.

        :meta private:
        """
        for i, own in enumerate(self.emissions):
            for block in own:
                yield i, block, values_of(self.parameters if p is None else p, i, block)

    def with_values(
        self, laws: Sequence[StayLaw], values: Sequence[Mapping[str, Any]]
    ) -> Parameters:
        """The model's parameters with a law for each state, and values for each of `each_block`.

        :meta private:
        """
        p = self.parameters.map(np.array)
        for i, law in enumerate(laws):
            for name, value in law.values.items():
                getattr(p, name)[i] = value
        for (i, block, _), given in zip(self.each_block(), values, strict=True):
            for own in block.parameters:
                put(p, own, i, block.streams, given[own.name])
        return p


def entries(own: Parameter, state: int, streams: Sequence[int]) -> tuple[Any, ...]:
    """The index of a block's part of a parameter."""
    axes = sum(dim.endswith("stream") for dim in own.dims)
    if list(streams) == list(range(streams[0], streams[-1] + 1)):
        return state, *[slice(streams[0], streams[-1] + 1)] * axes
    return state, *np.ix_(*[list(streams)] * axes)


def put(p: Parameters, own: Parameter, state: int, streams: Sequence[int], value: Any) -> None:
    """Set a block's part of a parameter. Levels that its stream lacks get 0."""
    whole = getattr(p, own.name)
    if "level" in own.dims:
        value = np.pad(value, [(0, 0), (0, whole.shape[-1] - np.shape(value)[-1])])
    whole[entries(own, state, streams)] = value


def values_of(p: Parameters, state: int, block: Family) -> Values:
    """A block's part of its family's parameters."""
    parts = {k.name: getattr(p, k.name)[entries(k, state, block.streams)] for k in block.parameters}
    return Values(**parts)


def _kinds(effects: Sequence[str]) -> tuple[str, ...]:
    """In their usual order, and empty for the default."""
    for kind in set(effects) - set(EFFECT_KINDS):
        raise InputError(f"the kinds of effect are {list(EFFECT_KINDS)}, not {kind!r}")
    kinds = tuple(kind for kind in EFFECT_KINDS if kind in effects)
    return () if kinds == tuple(EFFECT_KINDS)[:4] else kinds


def _read_only(values: Any, dtype: type) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
