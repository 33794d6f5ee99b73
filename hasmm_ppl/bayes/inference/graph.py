"""A PyMC model as functions of x, the vector of its unconstrained values.

Each function is compiled when it is first needed, and serves any cohort. All but the gradient
also take leading axes of draws.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.model.core import ValueGradFunction
from pytensor.compile.mode import Mode
from pytensor.graph import clone_replace, rewrite_graph, vectorize_graph

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.distribution import LogLikelihoodOp, cohort_variable
from hasmm_ppl.errors import InputError

SAMPLE = ("chain", "draw")


class ModelGraph:
    def __init__(self, model: pm.Model) -> None:
        self.episodes, self.likelihood, self._packed = cohort_variable(model)
        self.model, self.op = model, LogLikelihoodOp(self.likelihood)
        self.shown = [*model.free_RVs, *model.deterministics]
        self.initial_point = model.initial_point(random_seed=0)
        self._ends = np.cumsum([value.size for value in self.initial_point.values()]).tolist()
        self._gradients: dict[bool, ValueGradFunction] = {}

    def logp_dlogp(self, in_c: bool) -> ValueGradFunction:
        """The model's log density and its gradient, for whichever cohort `op` was last given.

        PyTensor's Numba backend cannot be used, since it would call a copy of `op`.
        """
        if not self.model.free_RVs or self.model.discrete_value_vars:
            raise InputError(
                "the model needs free variables, all of them continuous; for discrete ones, use "
                "pm.sample"
            )
        if in_c not in self._gradients:
            [rows] = self.model.replace_rvs_by_values([self._packed])
            by_episode = self.op.make_node(rows, np.ones(1)).outputs[0]
            with warnings.catch_warnings():
                # Every install by pip gets this warning, and priors are too small to need a BLAS.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                self._gradients[in_c] = ValueGradFunction(
                    [self._other_terms() + pt.sum(by_episode)],
                    self.model.value_vars,
                    ravel_inputs=True,
                    initial_point=self.initial_point,
                    mode=Mode("cvm", "fast_run") if in_c else "FAST_COMPILE",
                    trust_input=True,
                )
            self._gradients[in_c].set_extra_values({})
        return self._gradients[in_c]

    def vector(self, point: Mapping[str, Any]) -> Floats:
        return np.concatenate([np.ravel(point[name]) for name in self.initial_point], dtype=float)

    @cached_property
    def rows(self) -> Callable[[Floats], Floats]:
        """x -> (groups, size) the packed parameters."""
        function = self._of_x(self.model.replace_rvs_by_values([self._packed]))
        return lambda x: function(x)[0]

    @cached_property
    def variables(self) -> Callable[[Floats], dict[str, Floats]]:
        """x -> the free and the deterministic variables."""
        function = self._of_x(self.model.replace_rvs_by_values(self.shown))
        return lambda x: dict(zip([each.name for each in self.shown], function(x), strict=True))

    @cached_property
    def log_prior(self) -> Callable[[Floats], Any]:
        """x -> all terms of the log density except the cohort's."""
        function = self._of_x([self._other_terms()])
        return lambda x: function(x)[0]

    @cached_property
    def log_priors(self) -> Callable[[Floats], list[Floats]]:
        """x -> the log prior of each free variable, with no Jacobian, as PyMC defines it."""
        return self._of_x(self.model.logp(self.model.free_RVs, jacobian=False, sum=False))

    def unconstrain(self, variables: Mapping[str, Any]) -> Floats:
        """(draws, size) the x at which the free variables have these (draws, ...) values."""
        values = self._unconstrain(*(variables[rv.name] for rv in self.model.free_RVs))
        return np.concatenate([v.reshape(len(v), -1) for v in values], axis=1, dtype=float)

    def draws(self, posterior: xr.Dataset) -> Floats:
        """(chains, draws, size) the x of each draw. Draws of another model are refused."""
        names = [rv.name for rv in self.model.free_RVs]
        if missing := [name for name in names if name not in posterior]:
            raise InputError(f"the draws lack {missing}; they are incomplete, or of another model")
        for dim, labels in self.model.coords.items():
            if labels and dim in posterior.coords and list(posterior[dim].values) != list(labels):
                raise InputError(f"the draws and the PyMC model differ in the labels of {dim!r}")
        values = {name: posterior[name].transpose(*SAMPLE, ...).values for name in names}
        x = self.unconstrain({name: np.concatenate(chains) for name, chains in values.items()})
        return x.reshape(*(posterior.sizes[dim] for dim in SAMPLE), -1)

    def prior_draws(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of x that ignore potentials. An improper prior raises NotImplementedError."""
        free = self.model.free_RVs
        values = draw_prior(free, count, rng)
        return self.unconstrain({rv.name: v for rv, v in zip(free, values, strict=True)})

    def _other_terms(self) -> Any:
        others = [v for v in self.model.basic_RVs + self.model.potentials if v is not self.episodes]
        terms: Any = self.model.logp(others, sum=False)
        # A plain sum would become one addition, and in Python PyTensor cannot add 32 terms at once.
        return pt.stack([term.sum() for term in terms]) @ np.ones(len(terms))

    @cached_property
    def _unconstrain(self) -> Callable[..., Any]:
        transforms = self.model.rvs_to_transforms
        outputs = [
            rv.copy() if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in self.model.free_RVs
        ]
        return _vectorised(self.model.free_RVs, outputs)

    def _of_x(self, outputs: Any) -> Callable[[Floats], Any]:
        function = _vectorised(self.model.value_vars, outputs)

        def evaluate(x: Floats) -> list[Any]:
            columns = np.split(x.reshape(-1, x.shape[-1]), self._ends[:-1], axis=1)
            pairs = zip(columns, self.initial_point.values(), strict=True)
            results = function(*(part.reshape(len(part), *like.shape) for part, like in pairs))
            return [each.reshape(x.shape[:-1] + each.shape[1:]) for each in results]

        return evaluate


def _vectorised(inputs: Any, outputs: Any) -> Callable[..., list[Any]]:
    """A function over a leading axis of draws. One call serves all, so it is not compiled to C."""
    single = [v.type() for v in inputs]
    stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
    outputs = clone_replace(outputs, dict(zip(inputs, single, strict=True)))
    outputs = rewrite_graph(outputs, ("canonicalize", "local_check_parameter_to_ninf_switch"))
    batched = vectorize_graph(outputs, dict(zip(single, stacked, strict=True)))
    options: dict[str, Any] = {"on_unused_input": "ignore", "allow_input_downcast": True}
    function = pm.compile(stacked, batched, mode="FAST_COMPILE", **options)

    def evaluate(*values: Any) -> list[Any]:
        pairs = zip(function(*values), outputs, strict=True)
        # An output that depends on no input has no axis of draws.
        return [v if v.ndim > one.ndim else np.stack([v] * len(values[0])) for v, one in pairs]

    return evaluate


def draw_prior(variables: Any, draws: int, rng: np.random.Generator) -> list[Any]:
    """(draws, ...) for each of these PyMC variables."""
    draw = pm.compile([], variables, random_seed=int(rng.integers(2**63)), mode="FAST_COMPILE")
    return list(map(np.array, zip(*(draw() for _ in range(draws)), strict=True)))
