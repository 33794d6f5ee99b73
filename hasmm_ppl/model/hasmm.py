"""The model: its states, transitions, sojourn distributions, emission blocks and parameters."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hasmm_ppl._arguments import checked_times
from hasmm_ppl._files import read_json, write_json
from hasmm_ppl._html import standalone
from hasmm_ppl._names import match, named
from hasmm_ppl._types import Bools, Floats, Ints, PathLike
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import file_format, summaries
from hasmm_ppl.model.covariates import Covariate, Schedule, Transform
from hasmm_ppl.model.effects import CONSTANT, HAZARDS, ODDS
from hasmm_ppl.model.parameters import (
    CORE,
    DEFAULT_EFFECTS,
    EFFECT_KINDS,
    HAZARD,
    INTENSITY,
    Parameters,
    by_group,
    entries,
    put,
    shape_of,
    values_of,
)
from hasmm_ppl.model.validity import MAX_STATES, MAX_STREAMS, check_model, check_names
from hasmm_ppl.seams import Family, Parameter, StayLaw, register, registered
from hasmm_ppl.seams.family import Values
from hasmm_ppl.seams.registry import DECLARED, is_built_in, look_up
from hasmm_ppl.seams.stay_law import of_transition
from hasmm_ppl.stays import Competing, Exponential, hazard_law

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HASMM:
    """An immutable Hidden Absorbing Semi-Markov Model.

    Most models come from `HASMM.load`, `HASMM.from_dict` or `fit`, and `replace` makes a changed
    copy. The constructor takes the attributes below as keywords, with any sequence for a tuple.

    Array shapes are given for N states, D streams and C covariate terms. The summaries of a model
    with covariates are for their reference values; use `given` for other values.

    Raises
    ------
    InputError
        If the model is not well defined. The message names the state and the parameter.

    References
    ----------
    Alaa and van der Schaar (2018), "A Hidden Absorbing Semi-Markov Model for Informatively Censored
    Temporal Data: Learning and Inference", Journal of Machine Learning Research 19.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> model.outcomes
    ('recovered', 'deteriorated')
    >>> model.replace(shape=1, rate=0.5).mean_stays().values
    array([2., 2., 2., 2.])
    """

    states: tuple[str, ...]
    """The names of the N states."""
    streams: tuple[str, ...]
    """The names of the D streams, which may be none."""
    adverse: str | None = None
    """The absorbing state that risk refers to, or None if no state is absorbing."""
    allowed: Bools
    """(N, N) which transitions can happen. A state with none is absorbing."""
    parameters: Parameters
    """Every continuous parameter, in read-only arrays."""
    stays: tuple[str, ...] = ()
    """The name of each state's sojourn distribution ("gamma" by default), or else "hazards"."""
    hazards: tuple[tuple[str, ...], ...] = ()
    """(N, N) the distribution of each transition's hazard, or "". Empty if no state has hazards."""
    blocks: tuple[tuple[Family, ...], ...] = ()
    """Each state's blocks of streams, by default one Gaussian process over all the streams."""
    kernels: tuple[str, ...] = ()
    """The kernel of each state's first block that has one. Streams need this or `blocks`."""
    independent: tuple[bool, ...] = ()
    """For each state, whether that block's streams are independent, with a length scale each."""
    effects: tuple[str, ...] = ()
    """The kinds of covariate effect: "initial", "stay", "transitions", "mean" and "hazard". The
    default is the first four."""
    sampling: str | None = None
    """None, "informative", or "simulation" if the sampling parameters only serve to simulate."""
    transforms: Mapping[str, Transform] = field(default_factory=dict)
    """By stream, the transform of its raw values."""
    covariates: tuple[Covariate, ...] = ()
    """The covariates, which act through C terms."""
    time_unit: str | None = None
    """A unit such as "hours". A cohort that states another unit is refused."""
    horizon: float | None = None
    """The horizon that the model was trained for, which is the default when it scores."""
    emission_power: float = 1.0
    """The power to which scoring raises the emission density. The likelihood ignores it."""
    future: str = "forecast"
    """What predictions do by default with the varying covariates that the model emits: "forecast"
    them, or keep them "held" at their latest values, as training for prognosis does."""
    reading: Mapping[str, Any] = field(default_factory=dict)
    """The reader settings of the training cohort, as plain JSON. The commands apply them again."""

    def __post_init__(self) -> None:
        check_names("state", self.states, MAX_STATES)
        check_names("stream", self.streams, MAX_STREAMS, fewest=0)
        n = len(self.states)
        if len(self.streams) and not (len(self.kernels) or len(self.blocks)):
            raise InputError(
                f"a model with streams needs kernels or blocks; kernels=('white',) * {n} makes "
                "the measurements independent given the state"
            )
        for name in ("kernels", "independent", "stays", "blocks"):
            if len(getattr(self, name)) not in (0, n):
                raise InputError(f"{name} must cover the {n} states")
        for kind in set(self.effects) - set(EFFECT_KINDS):
            raise InputError(f"the kinds of effect are {list(EFFECT_KINDS)}, not {kind!r}")
        if len(self.hazards) and np.shape(np.array(self.hazards, object)) != (n, n):
            raise InputError(f"hazards must have a row and a column for each of the {n} states")
        hazards = tuple(tuple(str(law or "") for law in row) for row in self.hazards)
        stays = tuple(self.stays) or ("gamma",) * n
        vars(self).update(
            states=tuple(self.states),
            streams=tuple(self.streams),
            allowed=_read_only(self.allowed, bool),
            stays=tuple(
                Competing.name if hazards and any(hazards[i]) else stays[i] for i in range(n)
            ),
            hazards=hazards if any(map(any, hazards)) else (),
            effects=tuple(kind for kind in EFFECT_KINDS if kind in self.effects) or DEFAULT_EFFECTS,
            transforms=MappingProxyType(dict(self.transforms or {})),
            covariates=tuple(self.covariates),
            reading=self.reading or {},
        )
        blocks, kernels, independent = zip(*map(self._emission, range(n)), strict=True)
        vars(self).update(blocks=blocks, kernels=kernels, independent=independent)
        vars(self).update(parameters=self._declared_arrays(self.parameters))
        check_model(self)

    def _emission(self, i: int) -> tuple[tuple[Family, ...], str, bool]:
        """State i's blocks, kernel and independence, each filled in from the others."""
        default = [GaussianProcess(tuple(range(len(self.streams))))] if self.streams else []
        blocks: list[Any] = list(self.blocks[i] if len(self.blocks) else default)
        blocks = [] if self.law_types[i].instant else blocks
        changes: dict[str, Any] = {"kernel": self.kernels[i]} if len(self.kernels) else {}
        changes |= {"independent": bool(self.independent[i])} if len(self.independent) else {}
        for k, block in enumerate(blocks):
            if hasattr(block, "kernel"):
                blocks[k] = dataclasses.replace(block, **changes)
                return tuple(blocks), blocks[k].kernel, blocks[k].independent
        return tuple(blocks), "white", False

    def _declared_arrays(self, supplied: Mapping[str, Any]) -> Parameters:
        """The arrays that this structure needs, in order. Those beyond the core may be absent."""
        if missing := [name for name in CORE if name not in supplied]:
            raise InputError(f"parameters lacks {missing}; Parameters.neutral fills them in")
        arrays = {}
        for name, declared in self.declarations.items():
            neutral = declared.neutral(self.shape_of(declared))
            arrays[name] = np.asarray(supplied.get(name, neutral), float)
            if declared.support == "covariance" and arrays[name].shape == neutral.shape:
                # Unused entries are those of the identity, so the matrix stays positive definite.
                for i, blocks in enumerate(self.blocks):
                    for block in (block for block in blocks if declared in block.parameters):
                        if block.streams and {*block.streams} <= {*range(len(self.streams))}:
                            index = entries(declared, i, block.streams)
                            neutral[index] = arrays[name][index]
                arrays[name] = neutral
        return Parameters(**{name: _read_only(array, float) for name, array in arrays.items()})

    def replace(self, **changes: Any) -> Self:
        """A copy with other attributes or parameters, as in ``model.replace(beta=0, horizon=12)``.

        Parameters
        ----------
        **changes
            Arguments of `HASMM`, or names in its `parameters`, which are broadcast to their shapes.
            If `covariates` changes the number of terms, each term that remains keeps its effects,
            and the effects of a new term are 0.

        Raises
        ------
        InputError
            If a parameter has the wrong shape or is not this model's, or the result is not well
            defined.
        """
        terms = [term for covariate in changes.get("covariates", ()) for term in covariate.terms]
        if "covariates" in changes and len(terms) != len(self.terms):
            changes.setdefault("parameters", self._with_effects_of(terms))
        arrays, named = dict(changes.pop("parameters", self.parameters)), {*changes} & {*DECLARED}
        for name in named:
            shape = arrays[name].shape if name in arrays else self.shape_of(DECLARED[name])
            try:
                arrays[name] = np.broadcast_to(np.asarray(changes.pop(name), float), shape)
            except ValueError:
                raise InputError(f"{name} must be numbers of shape {shape}") from None
        # A single Gaussian process is rebuilt, so that it follows a change of streams or states.
        rebuild = self.has_one_process and not changes.get("blocks")
        changes = dict.fromkeys(["blocks"] if rebuild else ["kernels", "independent"], ()) | changes
        changed = dataclasses.replace(self, parameters=Parameters(**arrays), **changes)
        for name in named - set(changed.declarations):
            raise InputError(f"this model has no parameter {name!r}")
        return changed

    def with_parameters(self, parameters: Parameters) -> Self:
        """A copy with other parameters, which are not checked. It serves the optimisers.

        :meta private:
        """
        other = object.__new__(type(self))
        vars(other).update(vars(self), parameters=parameters)
        return other

    def _with_effects_of(self, terms: Sequence[str]) -> Parameters:
        chosen = np.equal.outer(np.array(self.terms, str), np.array(terms, str))
        effects = (name for name, declared in self.declarations.items() if "term" in declared.dims)
        return self.parameters.replace(**{name: self.parameters[name] @ chosen for name in effects})

    def reorder(self, order: Sequence[int]) -> Self:
        """The same model with its states, names included, listed in another order.

        Parameters
        ----------
        order : sequence of int
            The old position of each new state.
        """
        index, n = list(order), self.n_states
        if sorted(i + n * (i < 0) for i in index) != list(range(n)):
            raise InputError(f"order must list each of the {n} states' positions once, not {index}")
        arrays = {
            name: array[index][:, index] if "next_state" in DECLARED[name].dims else array[index]
            for name, array in self.parameters.items()
        }
        return self.replace(
            **{k: [getattr(self, k)[i] for i in index] for k in ("states", "stays", "blocks")},
            allowed=self.allowed[np.ix_(index, index)],
            hazards=[[self.hazards[i][j] for j in index] for i in index] if self.hazards else (),
            parameters=arrays,
        )

    def given(self, covariates: Mapping[str, Any]) -> Self:
        """The covariate-free model of an episode with these covariate values.

        Parameters
        ----------
        covariates : mapping
            The raw value of each covariate, by name. A varying covariate or a growing age is fixed
            at that value. So is the period between `cuts`, which is by default the first.

        Raises
        ------
        InputError
            If a value is missing or unusable.
        """
        terms = []
        for covariate in self.covariates:
            term = covariate.encode(value := named(covariate.name, covariates))
            if covariate.varying and (transform := self.transforms.get(covariate.name)):
                if transform.undefined(raw := np.array([value], float)).any():
                    raise InputError(
                        f"covariate {covariate.name!r} is {value}, which has no logarithm"
                    )
                term = transform.apply(raw) - covariate.centre
            terms.append(term)
        return self.at(np.concatenate([np.zeros(0), *terms]))

    def at(self, terms: Floats) -> Self:
        """The covariate-free model of an episode whose terms are fixed at these (C,) values.

        :meta private:
        """
        p = self.parameters.at(terms, self.allowed).map(np.array)
        for i in np.flatnonzero(self.has_hazards).tolist():
            for j, law in self.hazard_laws(i).items():
                if same_kind := law.proportional(p.eta[i, j]):
                    _put_hazard(p, i, j, same_kind, 0.0)
        return self.replace(
            covariates=(),
            effects=(),
            transforms={k: t for k, t in self.transforms.items() if k in self.streams},
            parameters=p,
        )

    def encode(self, covariates: Mapping[str, Any]) -> Floats:
        """The (C,) terms of an episode with these covariate values, before its first row.

        Parameters
        ----------
        covariates : mapping
            The value of each, by name. A varying covariate or the period needs none; its term is 0.
        """
        terms = [
            covariate.encode(named(covariate.name, covariates))
            if covariate.by_episode
            else np.zeros(len(covariate.terms))
            for covariate in self.covariates
        ]
        return np.concatenate([np.zeros(0), *terms]) + self._schedule_at_zero

    @cached_property
    def schedule(self) -> Schedule:
        """How `cuts` and growing ages change the terms over time.

        :meta private:
        """
        return Schedule(self.covariates)

    @cached_property
    def _schedule_at_zero(self) -> Floats:
        return self.schedule.at(0.0)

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
        return np.array(
            [covariate.in_time for covariate in self.covariates for _ in covariate.terms], bool
        )

    @property
    def varies(self) -> bool:
        """Whether any term changes within an episode.

        :meta private:
        """
        return any(covariate.in_time for covariate in self.covariates)

    @property
    def internal(self) -> dict[str, str]:
        """The varying covariates that the model also emits, each with the name of its stream.

        :meta private:
        """
        streams = {c.name: match(c.name, self.streams) for c in self.covariates if c.varying}
        return {name: stream for name, stream in streams.items() if stream}

    @property
    def timed(self) -> Bools:
        """(N,) which states have a sojourn and can be measured, that is, are not instant."""
        return np.array([not law.instant for law in self.law_types])

    @property
    def has_gamma_sojourns(self) -> bool:
        """Whether every state has a Gamma sojourn distribution, as in the paper.

        :meta private:
        """
        return set(self.stays) == {"gamma"}

    @cached_property
    def has_one_process(self) -> bool:
        """Whether every state emits one Gaussian process over all streams, as in the paper.

        :meta private:
        """
        return all(
            type(block) is GaussianProcess and len(block.streams) == len(self.streams)
            for blocks in self.blocks
            for block in blocks
        )

    @cached_property
    def law_types(self) -> tuple[type[StayLaw], ...]:
        """The class of each state's sojourn distribution.

        :meta private:
        """
        return tuple(
            Competing if has_hazards else look_up("stay law", name)
            for name, has_hazards in zip(self.stays, self.has_hazards, strict=True)
        )

    @cached_property
    def hazard_types(self) -> tuple[dict[int, type[StayLaw]], ...]:
        """For each state, the class of each hazard's distribution, by next state.

        :meta private:
        """
        rows = self.hazards or [()] * self.n_states
        return tuple({j: hazard_law(name) for j, name in enumerate(row) if name} for row in rows)

    @cached_property
    def has_hazards(self) -> Bools:
        """(N,) which states have a hazard for each transition."""
        return _read_only([bool(laws) for laws in self.hazard_types], bool)

    @cached_property
    def exits(self) -> Ints:
        """(N, N) `allowed`, with each transition's kind as `model.effects` numbers it.

        :meta private:
        """
        kinds = [
            ODDS if not laws else CONSTANT if {*laws.values()} == {Exponential} else HAZARDS
            for laws in self.hazard_types
        ]
        return _read_only(self.allowed * np.c_[kinds], np.int64)

    @cached_property
    def hazard_parameters(self) -> dict[str, Bools]:
        """The parameters of the hazards, each with the (N, N) transitions that use it.

        :meta private:
        """
        uses: dict[str, Bools] = {}
        for i, laws in enumerate(self.hazard_types):
            for j, law in laws.items():
                for declared in map(of_transition, law.parameters):
                    uses.setdefault(declared.name, np.zeros((self.n_states,) * 2, bool))[i, j] = 1
        return uses

    def hazard_laws(self, state: int, p: Parameters | None = None) -> dict[int, StayLaw]:
        """The distribution of each of a state's hazards, by the position of the next state.

        Parameters
        ----------
        state : int
            The state's position.
        p : Parameters, optional
            By default, the model's own.
        """
        p = self.parameters if p is None else p
        return {
            j: law(
                **{k.name: by_group(p, of_transition(k).name)[0, state, j] for k in law.parameters}
            )
            for j, law in self.hazard_types[state].items()
        }

    def laws(self, p: Parameters | None = None) -> tuple[StayLaw, ...]:
        """Each state's sojourn distribution.

        Parameters
        ----------
        p : Parameters, optional
            By default, the model's own.
        """
        values = self.parameters if p is None else p
        return tuple(
            self._first_transition(i, values)
            if law is Competing
            else law(**{declared.name: values[declared.name][i] for declared in law.parameters})
            for i, law in enumerate(self.law_types)
        )

    def _first_transition(self, i: int, p: Parameters) -> StayLaw:
        """The sojourn distribution that a state's hazards make, in the first of any groups."""
        to = self.allowed[i]
        log_ratios = by_group(p, "eta")[0, i, to]
        if CONSTANT in self.exits[i]:
            return Exponential(rate=by_group(p, INTENSITY)[0, i, to] @ np.exp(log_ratios))
        return Competing(list(self.hazard_laws(i, p).values()), log_ratios)

    @cached_property
    def declarations(self) -> dict[str, Parameter]:
        """The declaration of each parameter of `parameters`, in their order.

        :meta private:
        """
        parts: list[Any] = [*self.law_types, *itertools.chain(*self.blocks)]
        added = sorted({declared.name for part in parts for declared in part.parameters})
        hazard = [HAZARD.name] * ("hazard" in self.effects)
        by_transition = sorted(self.hazard_parameters)
        return {name: DECLARED[name] for name in (*CORE, *hazard, *added, *by_transition)}

    def shape_of(self, declared: Parameter) -> tuple[int, ...]:
        """The shape of a parameter's array in this model.

        :meta private:
        """
        levels = max([1, *(len(getattr(b, "levels", ())) for b in itertools.chain(*self.blocks))])
        return shape_of(declared, self.n_states, len(self.streams), len(self.terms), levels)

    def each_block(self, p: Parameters | None = None) -> Iterator[tuple[int, Family, Values]]:
        """Each state's index with each of its blocks, and that block's values in `p` or the model.

        :meta private:
        """
        for i, blocks in enumerate(self.blocks):
            for block in blocks:
                yield i, block, values_of(self.parameters if p is None else p, i, block)

    def with_values(
        self, laws: Sequence[StayLaw], values: Sequence[Mapping[str, Any]]
    ) -> Parameters:
        """The parameters with these distributions by state, and these values by `each_block`.

        If a state with hazards is given a plain distribution, its transitions share that
        distribution's rate in proportion to their present probabilities.

        :meta private:
        """
        p = self.parameters.map(np.array)
        for i, law in enumerate(laws):
            if isinstance(law, Competing):
                for hazard in zip(self.hazard_types[i], law.laws, law.log_ratios, strict=True):
                    _put_hazard(p, i, *hazard)
            elif self.has_hazards[i]:
                shares = summaries.jump_probabilities(self, self.parameters, i)
                for j, kind in self.hazard_types[i].items():
                    _put_hazard(p, i, j, kind.start(law.mean() / max(shares[j], 1e-12)), 0.0)
            else:
                for name, value in law.values.items():
                    p[name][i] = value
        for (i, block, _), block_values in zip(self.each_block(), values, strict=True):
            for declared in block.parameters:
                put(p, declared, i, block.streams, block_values[declared.name])
        return p

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "HASMM":
        """The model that a model file's content describes.

        Parameters
        ----------
        content : mapping
            The parsed JSON, as `to_dict` returns it.

        Raises
        ------
        InputError
            If its format, its version or a key is unknown, or the model is not well defined.
        """
        return cls(**file_format.decode(content))

    def to_dict(self) -> dict[str, Any]:
        """The content of the model's file, in the oldest version that can hold it."""
        return file_format.encode(self)

    @classmethod
    def load(cls, path: PathLike) -> "HASMM":
        """Read a model file. The file only names its extensions, so loading it runs no code.

        Raises
        ------
        InputError
            If the file cannot be read as JSON, or `from_dict` refuses its content.
        """
        content = read_json(path)
        try:
            return cls.from_dict(content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the JSON file. An existing file is replaced whole or not at all.

        Raises
        ------
        InputError
            If the folder does not exist, or the path is that of a folder.
        """
        write_json(path, self.to_dict())

    def mean_stays(self) -> "xr.DataArray":
        """The mean sojourn time, over `state`."""
        return self._labelled(summaries.mean_stays(self), "state")

    def next_state_probability(self, time_in_state: Any = None) -> "xr.DataArray":
        """The probability of each next state, on leaving each transient state.

        Parameters
        ----------
        time_in_state : float or array_like, optional
            The length of the sojourn. By default the probability is averaged over all lengths.

        Returns
        -------
        xarray.DataArray
            Over `state`, `time_in_state` if that is a list, and `next_state`.
        """
        if time_in_state is None:
            probability = self._labelled(summaries.jump_matrix(self), "state", "next_state")
            return probability.isel(state=~self.absorbing)
        times, p = checked_times("time_in_state", time_in_state), self.parameters
        curves = [summaries.exit_probabilities(self, p, i, times) for i in range(self.n_states)]
        probability = self._labelled(curves, "state", *["time_in_state"] * times.ndim, "next_state")
        return probability.assign_coords(time_in_state=times).isel(state=~self.absorbing)

    def ending_probability(self, by_state: bool = False) -> "xr.DataArray":
        """The probability of each outcome.

        Parameters
        ----------
        by_state : bool
            Whether to condition on entering each state. By default it is that of a new episode.

        Returns
        -------
        xarray.DataArray
            Over `state`, if `by_state`, and `outcome`.
        """
        probability = summaries.absorption_probabilities(self)
        if by_state:
            return self._labelled(probability, "state", "outcome")
        return self._labelled(self.parameters.initial @ probability, "outcome")

    def stream_correlations(self, include_noise: bool = False) -> "xr.DataArray":
        """The correlation between the streams at one time, in each state.

        Parameters
        ----------
        include_noise : bool
            Whether to include the measurement noise.

        Returns
        -------
        xarray.DataArray
            Over `state`, `stream` and `other_stream`.
        """
        p = self.parameters
        noise = p.noise_variance[:, None] * np.eye(len(self.streams))
        covariance = p.covariance + include_noise * noise
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / sd[:, None] / sd[..., None]
        return self._labelled(correlation, "state", "stream", "other_stream")

    def _labelled(self, values: Any, *dims: str) -> "xr.DataArray":
        import xarray as xr

        names = dict.fromkeys(("state", "next_state"), self.states) | {"outcome": self.outcomes}
        names |= dict.fromkeys(("stream", "other_stream"), self.streams)
        return xr.DataArray(values, {dim: list(names[dim]) for dim in dims if dim in names}, dims)

    def _repr_html_(self) -> str:
        from hasmm_ppl.model.display import model_html

        return standalone(model_html(self))

    def __repr__(self) -> str:
        from hasmm_ppl.model.display import describe

        return describe(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HASMM) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.states, self.streams, self.parameters.initial.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process learns of a user's extensions by importing their classes.
        classes: set[type] = {law for laws in self.hazard_types for law in laws.values()}
        classes.update(self.law_types)
        for block in itertools.chain(*self.blocks):
            classes |= {type(block), look_up("kernel", getattr(block, "kernel", "white"))}
        extensions = sorted((each for each in classes if not is_built_in(each)), key=repr)
        return _with_extensions, (extensions, self.to_dict())


def check_in_the_paper(model: HASMM, what: str) -> None:
    """Refuse a model beyond the paper's, in a method that is written only for that."""
    if not isinstance(model, HASMM):
        return
    beyond = {
        f"Gamma sojourn times, but this model has {model.stays}": not model.has_gamma_sojourns,
        "one Gaussian process over all streams, but this model has other blocks": (
            not model.has_one_process
        ),
        "constant covariates, but this model has varying ones": model.varies,
        "models with no effects on hazards": "hazard" in model.effects,
    }
    for reason in filter(beyond.get, beyond):
        raise InputError(f"{what} is written for {reason}; use the functions of hasmm_ppl itself")


def _put_hazard(p: Parameters, i: int, j: int, law: StayLaw, log_ratio: float) -> None:
    p.eta[i, j] = log_ratio
    for declared in law.parameters:
        p[of_transition(declared).name][i, j] = law.values[declared.name]


def _read_only(values: Any, dtype: type) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def _with_extensions(extensions: list[type], content: Mapping[str, Any]) -> HASMM:
    for each in extensions:
        if registered(each.seam).get(each.name) is not each:  # type: ignore[attr-defined]
            register(each)
    return HASMM.from_dict(content)
