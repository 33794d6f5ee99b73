"""A PyMC model as functions of x, the vector of its unconstrained values.

Each is compiled when it is first needed, and serves any cohort.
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

        PyTensor's Numba backend will not do, since it would call a copy of `op`.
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

    def point(self, x: Floats) -> dict[str, Any]:
        return {
            name: x[end - like.size : end].reshape(like.shape).astype(like.dtype)
            for (name, like), end in zip(self.initial_point.items(), self._ends, strict=True)
        }

    def rows(self, x: Floats) -> Floats:
        """(groups, size) packed parameters."""
        return self._rows(x)[0]

    def variables(self, x: Floats) -> dict[str, Floats]:
        """The free and the deterministic variables."""
        return dict(zip([each.name for each in self.shown], self._shown(x), strict=True))

    def free_values(self, x: Floats) -> dict[str, Floats]:
        variables = self.variables(x)
        return {rv.name: variables[rv.name] for rv in self.model.free_RVs}

    def log_prior(self, x: Floats) -> float:
        """All of the log density of x but the cohort's term."""
        return float(self._log_prior(x)[0])

    def log_priors(self, x: Floats) -> list[Floats]:
        """That of each free variable, with no Jacobian, as PyMC defines it."""
        return self._log_priors(x)

    def unconstrain(self, variables: Mapping[str, Any]) -> Floats:
        """The x at which the free variables have these values."""
        values = (np.asarray(variables[rv.name], rv.dtype) for rv in self.model.free_RVs)
        return np.concatenate([np.ravel(v) for v in self._unconstrain(*values)], dtype=float)

    def draws(self, posterior: xr.Dataset) -> Floats:
        """(chains, draws, size) the x of each draw, if they can be of this model."""
        names = [rv.name for rv in self.model.free_RVs]
        if missing := [name for name in names if name not in posterior]:
            raise InputError(f"the draws lack {missing}: they are of another model, or a part")
        for dim, labels in self.model.coords.items():
            if labels and dim in posterior.coords and list(posterior[dim].values) != list(labels):
                raise InputError(f"the draws and the PyMC model differ in the labels of {dim!r}")
        values = {name: posterior[name].transpose(*SAMPLE, ...).values for name in names}
        x = np.empty([*(posterior.sizes[dim] for dim in SAMPLE), self._ends[-1]])
        for at in np.ndindex(x.shape[:2]):
            x[at] = self.unconstrain({name: value[at] for name, value in values.items()})
        return x

    def prior_draws(self, rng: np.random.Generator, count: int) -> list[Floats]:
        """Draws of x, potentials aside. An improper prior raises NotImplementedError."""
        free = self.model.free_RVs
        draw = pm.compile([], free, random_seed=int(rng.integers(2**63)), mode="FAST_COMPILE")
        names = [rv.name for rv in free]
        return [self.unconstrain(dict(zip(names, draw(), strict=True))) for _ in range(count)]

    def _other_terms(self) -> Any:
        others = [v for v in self.model.basic_RVs + self.model.potentials if v is not self.episodes]
        terms: Any = self.model.logp(others, sum=False)
        # A plain sum would become one addition, and in Python PyTensor cannot add 32 terms at once.
        return pt.stack([term.sum() for term in terms]) @ np.ones(len(terms))

    @cached_property
    def _rows(self) -> Callable[[Floats], Any]:
        return self._of_x(self.model.replace_rvs_by_values([self._packed]))

    @cached_property
    def _shown(self) -> Callable[[Floats], Any]:
        return self._of_x(self.model.replace_rvs_by_values(self.shown))

    @cached_property
    def _log_prior(self) -> Callable[[Floats], Any]:
        return self._of_x([self._other_terms()])

    @cached_property
    def _log_priors(self) -> Callable[[Floats], Any]:
        return self._of_x(self.model.logp(self.model.free_RVs, jacobian=False, sum=False))

    @cached_property
    def _unconstrain(self) -> Callable[..., Any]:
        transforms = self.model.rvs_to_transforms
        outputs = [
            rv.copy() if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in self.model.free_RVs
        ]
        return _in_python(self.model.free_RVs, outputs)

    def _of_x(self, outputs: Any) -> Callable[[Floats], Any]:
        function = _in_python(self.model.value_vars, outputs)
        return lambda x: function(*self.point(x).values())


def _in_python(inputs: Any, outputs: Any) -> Callable[..., Any]:
    """For what runs once a draw, which would not repay a compiler."""
    options: dict[str, Any] = {"on_unused_input": "ignore", "trust_input": True}
    return pm.compile(inputs, outputs, mode="FAST_COMPILE", **options)
