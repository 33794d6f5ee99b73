"""`fit`: from a cohort to a model."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.methods import METHODS
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.problem import prior_spreads
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.learning.run import Run
from hasmm_ppl.learning.specification import blank_model, names_in
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    from hasmm_ppl.learning.prognostic import PrognosisOptions


def fit(
    cohort: Cohort,
    n_states: int | None = None,
    *,
    adverse: str | None = None,
    kernel: str | None = None,
    log: Iterable[str] = (),
    clip: float | Mapping[str, float] | None = None,
    independent: bool = False,
    informative: bool = False,
    covariates: Iterable[str] = (),
    start: HASMM | None = None,
    fixed: Iterable[str] = (),
    method: str = "mcem",
    prior: str | Mapping[str, float] | None = None,
    objective: str = "likelihood",
    horizon: float | None = None,
    teacher: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: "FitOptions | PrognosisOptions | None" = None,
) -> Fit:
    """Learn a HASMM from a cohort. Ctrl-C returns the best model so far.

    The model:
        n_states: counts the absorbing states, one for each outcome in the cohort.
        adverse: the outcome that risk refers to; needed unless there is only one.
        kernel: "squared_exponential" (the default), "matern12", "matern32", "matern52" or "white".
        log, clip: streams to take logarithms of, and the tail probability to clip from all
            streams or from those named. The model keeps these transforms.
        independent: uncorrelated streams with a length scale each, for wide, sparse records.
        informative: let the times and patterns of measurement depend on the state.
        covariates: those of the cohort's covariates that act on the model.
        start: a model to go on from, in place of all the above. Its states keep their order.
        fixed: parameters held at their starting values, such as "beta" or "shape[died]".
            Without a `start`, the shapes start at 1 and the betas at 0.

    The estimate:
        method: "mcem", which takes mini-batches in a large cohort, or "lbfgs".
        prior: "weak", or standard deviations such as {"beta": 0.5}, for a posterior mode.
        objective: "likelihood", or "prognosis" to train on the risk within `horizon`.
        horizon: kept in the model, as the default when it scores.
        teacher: for prognosis, another scorer's risk at each observation, to learn from beside
            the outcomes.

    The run:
        progress: whether to show a bar; by default, in a terminal or a notebook.
        checkpoint: a file to write after each iteration, and to resume from if it exists.
        workers, executor: threads (by default all cores), or an executor or Dask client.
        options: rarely needed tuning.
    """
    if not isinstance(cohort, Cohort) or len(cohort) == 0:
        raise InputError(f"fit needs a Cohort with at least one episode, not {cohort!r:.60}")
    if method not in METHODS:
        raise InputError(f"method must be one of {list(METHODS)}, not {method!r}")
    structure: dict[str, Any] = {
        "adverse": adverse,
        "kernel": kernel,
        "log": names_in(log, "log"),
        "clip": clip,
        "independent": independent,
        "informative": informative,
        "covariates": names_in(covariates, "covariates"),
    }
    if start is None:
        model = blank_model(cohort, n_states, **structure)
    else:
        model = _agreeing_start(start, n_states=n_states, **structure)
    held = names_in(fixed, "fixed")

    if objective == "prognosis":
        from hasmm_ppl.learning.prognostic import PrognosisOptions, train_for_prognosis

        if method != "mcem" or prior is not None or executor is not None:
            raise InputError('method, prior and executor do not apply to objective="prognosis"')
        if options is not None and not isinstance(options, PrognosisOptions):
            raise InputError('with objective="prognosis", options must be PrognosisOptions')
        return train_for_prognosis(
            cohort,
            model,
            fresh=start is None,
            horizon=horizon,
            fixed=held,
            teacher=teacher,
            options=options,
            seed=seed,
            progress=progress,
            checkpoint=checkpoint,
            workers=workers,
        )
    if objective != "likelihood":
        raise InputError(f'objective must be "likelihood" or "prognosis", not {objective!r}')
    if teacher is not None:
        raise InputError('a teacher goes with objective="prognosis"')
    if options is not None and not isinstance(options, FitOptions):
        raise InputError(f"options must be FitOptions, not {options!r:.60}")
    run = Run(
        cohort=cohort,
        start=model if horizon is None else model.replace(horizon=horizon),
        needs_start=start is None,
        fixed=held,
        method=method,
        prior=prior_spreads(prior),
        options=options or FitOptions(),
        checkpoint=checkpoint,
        workers=workers,
        executor=executor,
    )
    return run.finish(seed, progress)


def _agreeing_start(start: HASMM, **structure: Any) -> HASMM:
    """The start, once it is clear that no other argument asks for a different model."""
    if not isinstance(start, HASMM):
        raise InputError(f"start must be a HASMM (see HASMM.load), not {start!r:.60}")
    logged = {stream for stream, transform in start.transforms.items() if transform.log}
    agrees = {
        "n_states": structure["n_states"] in (None, start.n_states),
        "adverse": structure["adverse"] in (None, start.adverse),
        "kernel": structure["kernel"] is None or {structure["kernel"]} == set(start.kernels),
        "log": logged >= set(structure["log"]),
        "clip": structure["clip"] is None,
        "independent": all(start.independent) or not structure["independent"],
        "informative": start.informative or not structure["informative"],
        "covariates": {c.name for c in start.covariates} >= set(structure["covariates"]),
    }
    for name in agrees:
        if not agrees[name]:
            raise InputError(
                f"{name}={structure[name]!r} conflicts with start, which settles the model's "
                "structure; leave it out, or change the start with start.replace(...)"
            )
    return start
