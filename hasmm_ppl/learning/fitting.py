"""`fit`: from a cohort to a model."""

from collections.abc import Iterable, Mapping
from typing import Any

from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.methods import DEFAULT_METHOD, METHODS
from hasmm_ppl.learning.optimise.problem import prior_spreads
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.prognostic_options import PrognosisOptions
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.learning.run import Fitting
from hasmm_ppl.learning.specification import Specification, check_agrees, specified
from hasmm_ppl.learning.start.blank import blank_model
from hasmm_ppl.learning.weights import episode_weights
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints, fixed_names, tied_names


def fit(
    cohort: Cohort,
    n_states: Specification | int | None = None,
    *,
    adverse: str | None = None,
    kernel: str | None = None,
    log: Iterable[str] = (),
    clip: float | Mapping[str, float] | None = None,
    independent: bool = False,
    informative: bool = False,
    covariates: Iterable[str] = (),
    start: HASMM | None = None,
    fixed: Iterable[str] | Mapping[str, float | None] = (),
    tied: Iterable[str | Iterable[str]] = (),
    weights: str | None = None,
    method: str = DEFAULT_METHOD,
    prior: str | Mapping[str, float] | None = None,
    objective: str = "likelihood",
    horizon: float | None = None,
    teacher: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: FitOptions | PrognosisOptions | None = None,
    **structure: Any,
) -> Fit:
    """Learn a HASMM from a cohort. Ctrl-C returns the best model so far.

    Parameters
    ----------
    cohort : Cohort
    n_states : Specification or int, optional
        The model's structure, or just its number of states, which counts the absorbing ones.
    adverse, kernel, log, clip, independent, informative, covariates, **structure
        Shorthand for the fields of `Specification`.
    start : HASMM, optional
        A model to go on from, in place of all the above. Its states keep their order.
    fixed : iterable of str, or mapping
        Parameters held at their starting values, such as "beta", "shape[died]" or
        ``"hazard_effect[*, died, age]"``, where * stands for any label. Without a `start`, the
        shapes start at 1, and the betas and effects at 0. "shape=2", or a mapping, gives the value.
    tied : iterable
        Groups of entries that are equal, each a list of names or one name with a ``*``. Labels that
        are left out stay apart: "mean[*]" gives each stream one mean for all states.
    weights : str, optional
        A covariate of the cohort that multiplies each episode's log-likelihood. Intervals then
        use the sandwich, as suits sampling weights.
    method : {"mcem", "lbfgs"}
        FFBS-MCEM takes mini-batches in a large cohort. If none is named, "lbfgs" takes its place
        where exact gradients are cheap: if `fixed` keeps the model Markov, or if a small cohort is
        searched for its best maximum.
    prior : "weak" or mapping, optional
        For a posterior mode: standard deviations of coordinates, such as ``{"beta": 0.5}``.
        "weak" also draws the effects on the hazards of entering a state toward a shared one.
    objective : {"likelihood", "prognosis"}
        The second trains on the risk within `horizon`.
    horizon : float, optional
        Kept in the model, as the default when it scores.
    teacher : array_like, optional
        For prognosis, another scorer's risk at each observation, to learn from beside the outcomes.
    seed : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to show a bar; by default, in a terminal or a notebook.
    checkpoint : path, optional
        A file to write after each iteration, and to resume from if it exists.
    workers : int, optional
        Threads; by default all cores.
    executor : concurrent.futures.Executor or distributed.Client, optional
    options : FitOptions or PrognosisOptions, optional
        Rarely needed tuning.

    Raises
    ------
    InputError
        If the arguments conflict, or the model makes an episode impossible.

    References
    ----------
    Alaa and van der Schaar (2018), "A Hidden Absorbing Semi-Markov Model for Informatively Censored
    Temporal Data: Learning and Inference", Journal of Machine Learning Research 19.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> cohort = hp.simulate(hp.checks.example_model(), 20, seed=1).cohort
    >>> asked = hp.Specification(3, adverse="deteriorated", kernel="white")
    >>> quick = hp.FitOptions(restarts=1)
    >>> result = hp.fit(cohort, asked, fixed=["shape", "beta"], seed=1, options=quick)
    >>> result.model.n_states, result.method
    (3, 'lbfgs')
    """
    if not isinstance(cohort, Cohort) or len(cohort) == 0:
        raise InputError(f"fit needs a Cohort with at least one episode, not {cohort!r:.60}")
    if method not in METHODS:
        raise InputError(f"method must be one of {list(METHODS)}, not {method!r}")
    structure |= {"adverse": adverse, "kernel": kernel, "log": log, "clip": clip}
    structure |= {"independent": independent, "informative": informative, "covariates": covariates}
    asked = specified(n_states, **structure)
    if start is None:
        model, records = blank_model(cohort, asked)
    else:
        check_agrees(start, asked)
        model, records = start, bind(start, cohort)
    records = records._replace(weight=episode_weights(cohort, weights))
    reorder = start is None and asked.moves is None

    if objective == "prognosis":
        from hasmm_ppl.learning.prognostic.training import train_for_prognosis

        if method != "mcem" or prior is not None or executor is not None:
            raise InputError('method, prior and executor do not apply to objective="prognosis"')
        if options is not None and not isinstance(options, PrognosisOptions):
            raise InputError('with objective="prognosis", options must be PrognosisOptions')
        return train_for_prognosis(
            cohort,
            records,
            model,
            fresh=start is None,
            horizon=horizon,
            reorder=reorder,
            fixed=fixed_names(fixed),
            tied=tied_names(tied),
            weights=weights,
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
    constraints = Constraints.of(model, fixed, tied)
    model = constraints.apply(model)
    run = Fitting(
        cohort=cohort,
        records=records,
        start=model if horizon is None else model.replace(horizon=horizon),
        needs_start=start is None,
        reorder=reorder,
        constraints=constraints,
        weights=weights,
        method=method,
        prior=prior_spreads(prior, model),
        options=options or FitOptions(),
        checkpoint=checkpoint,
        workers=workers,
        executor=executor,
    )
    return run.finish(seed, progress)
