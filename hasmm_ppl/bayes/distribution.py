"""The PyMC distribution of a cohort with its paths integrated out, and the Op that computes it."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.groups import Grouping
from hasmm_ppl.bayes.likelihood import (
    DEFAULT_TOL,
    CohortLikelihood,
    pack_expressions,
    with_group_axis,
)
from hasmm_ppl.bayes.versions import DifferentiableOp
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM


class LogLikelihoodOp(DifferentiableOp):
    """(groups, size) rows and (E,) weights -> (E,) log-likelihoods, and their weighted gradient.

    One pass gives both. The pullback calls the Op again, with the cotangents as weights. For a
    model's density these are all 1, as in the first pass, so that call is served from a cache. So
    is the first point of each NUTS trajectory, which lies on the previous one.
    """

    __props__ = ("likelihood",)
    _CACHE_SIZE = 32

    def __init__(self, likelihood: CohortLikelihood) -> None:
        self.likelihood = likelihood
        self._compute: Callable[..., Any] = likelihood
        self._recent: dict[bytes, tuple[Floats, Floats]] = {}

    def use(self, compute: Callable[..., Any], changed: bool = False) -> None:
        """Call `compute` in place of the likelihood, so that a compiled graph can be reused."""
        if changed or compute != self._compute:
            self._compute, self._recent = compute, {}

    def __str__(self) -> str:
        # PyTensor quotes this when a JAX sampler asks for a conversion.
        return "HASMMLogLikelihood{Numba code: sample with pymc or nutpie}"

    def make_node(self, *inputs: Any) -> Apply:
        rows, weights = (pt.as_tensor(value).astype("float64") for value in inputs)
        return Apply(self, [rows, weights], [pt.dvector(), rows.type()])

    def evaluate(self, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        key = rows.tobytes() + (b"" if (weights == 1).all() else weights.tobytes())
        recent = self._recent  # nutpie's threads share the Op, so this is never changed in place.
        values, gradient = self.latest = recent.get(key) or self._compute(np.array(rows), weights)
        if key not in recent:
            self._recent = dict([*recent.items(), (key, (values, gradient))][-self._CACHE_SIZE :])
        return values.copy(), gradient.copy()

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.evaluate(*inputs)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False  # Even at constant parameters, the value changes with `use`.

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (rows, _), (weights, second_order) = inputs, cotangents
        if isinstance(second_order.type, DisconnectedType):
            gradient = self.make_node(rows, weights).outputs[1]
        else:
            gradient = grad_not_implemented(self, 0, rows, "the engine has no second derivatives")
        return [gradient, DisconnectedType()()]


@numba_funcify.register(LogLikelihoodOp)
def _in_numba(op: LogLikelihoodOp, **_: Any) -> Callable[..., Any]:
    """Distributions and families are Python, so PyTensor's compiled graph calls back into it."""

    def evaluate(rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return op.evaluate(rows, weights)

    @numba.njit
    def log_likelihood(rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        with numba.objmode(values="float64[::1]", gradient="float64[:, ::1]"):
            values, gradient = evaluate(rows, weights)
        return values, gradient

    return log_likelihood


class CohortDistribution:
    """An observed PyMC variable, over the dimension "episode", whose density is the likelihood.

    A cohort is not a rectangular array, so the observed value is each episode's position in it.

    Parameters
    ----------
    name : str
        The name of the variable in the current PyMC model.
    template : HASMM
        A model that gives the structure, and the value of every parameter that is not given.
    cohort : Cohort
    groups : str, optional
        A covariate of the cohort, or "episode". An expression can then have a leading axis over the
        groups. They are matched by label to that axis's coordinate in the PyMC model, or to the one
        with this name. Without either, they are the sorted values, or the episodes in order.
    tol : float
        The error allowed in each episode's log-likelihood. The mesh meets it at the template's
        values, and is refined when sojourns become much briefer.
    **parameters
        PyTensor expressions for parameters.

    Examples
    --------
    >>> import pymc as pm
    >>> import hasmm_ppl as hp
    >>> template = hp.checks.example_model()
    >>> cohort = hp.simulate(template, 3, seed=1).cohort
    >>> with pm.Model() as model:
    ...     rate = pm.LogNormal("rate", -1, 1, shape=template.n_states)
    ...     episodes = hp.bayes.CohortDistribution("episodes", template, cohort, rate=rate)
    >>> model.named_vars_to_dims["episodes"]
    ('episode',)
    """

    def __new__(
        cls,
        name: str,
        template: HASMM,
        cohort: Cohort,
        *,
        groups: str | Grouping | None = None,
        tol: float = DEFAULT_TOL,
        **parameters: Any,
    ) -> Any:
        model = pm.modelcontext(None)
        fixed = [field for field in ("shape", "beta") if field not in parameters]
        varying = with_group_axis(template, parameters)
        if not isinstance(groups, Grouping):
            groups = Grouping.matching(groups, cohort, varying.values())
        likelihood = CohortLikelihood(template, cohort, groups, tol, fixed, varying)
        rows = pack_expressions(template, parameters, len(likelihood.grouping.levels))
        rng = pytensor.shared(np.random.default_rng())
        node = CohortRV(likelihood).make_node(rng, (len(cohort),), rows)
        model.add_coord("episode", cohort.episodes.tolist())
        return model.register_rv(
            node.default_output(), name, observed=np.arange(len(cohort)), dims=("episode",)
        )


class CohortVariable(TensorVariable):
    """A variable with a constant shape, which PyMC would otherwise get from a draw for a graph."""

    @property
    def shape(self) -> Any:
        return (
            super().shape
            if None in self.type.shape
            else pt.constant(self.type.shape, dtype="int64")
        )


class CohortRV(RandomVariable):
    __props__: Any = (*RandomVariable.__props__, "likelihood")
    name = "hasmm"
    signature = "(g,p)->()"
    dtype = "int64"
    _print_name = ("HASMM", "\\operatorname{HASMM}")

    def __init__(self, likelihood: CohortLikelihood, **props: Any) -> None:
        super().__init__(**props)
        self.likelihood = likelihood

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        rng, episodes = node.outputs
        return Apply(self, node.inputs, [rng.type(), CohortVariable(episodes.type, None)])

    def rng_fn(self, rng: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            "PyMC cannot simulate a cohort; use bayes.prior_predictive or "
            "bayes.posterior_predictive, or leave this variable out with var_names"
        )


@_logprob.register(CohortRV)
def _log_density(op: CohortRV, values: Any, rng: Any, size: Any, rows: Any, **_: Any) -> Any:
    outputs: Any = LogLikelihoodOp(op.likelihood)(rows[0], np.ones(len(op.likelihood.cohort)))
    return outputs[0][values[0]]


def cohort_variable(model: pm.Model) -> tuple[TensorVariable, CohortLikelihood, TensorVariable]:
    """A model's cohort variable, its likelihood, and its packed (groups, size) parameters."""
    if not isinstance(model, pm.Model):
        raise InputError(f"expected a PyMC model, not {type(model).__name__}")
    variables = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CohortRV)]
    if len(variables) != 1:
        raise InputError(
            f"the PyMC model needs exactly one CohortDistribution, not {len(variables)}"
        )
    return variables[0], variables[0].owner.op.likelihood, variables[0].owner.inputs[-1][0]
