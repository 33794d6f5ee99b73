"""The structure of a model that is yet to be learned."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from hasmm_ppl._names import match
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import names_in


@dataclass(frozen=True)
class Specification:
    """What kind of model to learn. `fit`, `choose_n_states`, `bayes` and the commands share it.

    Each of them also takes these fields as keywords, which are shorthand for one.

    Parameters
    ----------
    n_states : int, optional
        Counts the absorbing states too, one for each outcome in the cohort. Without it, the
        cohort's known states are the transient ones.
    adverse : str, optional
        The outcome that risk refers to; needed unless there is only one.
    kernel : str, optional
        "squared_exponential" (the default), "matern12", "matern32", "matern52", "white", or
        another that is registered.
    log : iterable of str
        Streams to take logarithms of. The model keeps its transforms.
    clip : float or mapping, optional
        The tail probability to clip from all streams, or from those named.
    independent : bool
        Uncorrelated streams with a length scale each, for wide, sparse records.
    informative : bool
        Let the times and patterns of measurement depend on the state.
    covariates : iterable of str
        Those of the cohort's covariates that act on the model.
    stays : str or mapping, optional
        The name of a stay law, for all states or by state. The default is "gamma".
    families : str or mapping, optional
        The name of an emission family, for all streams or by stream. The default is
        "gaussian_process", and for text "categorical". In either mapping, "*" stands for all that
        are not named. A stream whose family is None is not emitted, but can still be `varying`.
    heavy_tails : bool
        Student t readings under "trajectory", and negative binomial ones under "count".
    endings : str, optional
        The stay law of the absorbing states. With "instant", an episode ends on entering one.
    varying : iterable of str
        Streams whose latest readings act as covariates. They are emitted too; see `families`.
    effects : iterable of str
        The kinds of effect that covariates have, among "initial", "stay", "transitions", "mean"
        and "hazard". The default is the first four.
    moves : mapping, optional
        For each transient state, those that can follow it. This names all the states, and the
        transient ones keep this order.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> hp.Specification(4, adverse="died", kernel="matern12", log="bili").log
    ('bili',)
    """

    n_states: int | None = None
    _: dataclasses.KW_ONLY
    adverse: str | None = None
    kernel: str | None = None
    log: Iterable[str] = ()
    clip: float | Mapping[str, float] | None = None
    independent: bool = False
    informative: bool = False
    covariates: Iterable[str] = ()
    stays: str | Mapping[str, str] | None = None
    families: str | Mapping[str, str | None] | None = None
    heavy_tails: bool = False
    endings: str | None = None
    varying: Iterable[str] = ()
    effects: Iterable[str] = ()
    moves: Mapping[str, Iterable[str]] | None = None

    def __post_init__(self) -> None:
        for name in ("log", "covariates", "varying", "effects"):
            vars(self)[name] = names_in(vars(self)[name], name)
        if self.moves is not None:
            if not isinstance(self.moves, Mapping) or not self.moves:
                raise InputError(
                    f'moves must be like {{"well": ["ill", "died"]}}, not {self.moves!r}'
                )
            vars(self)["moves"] = {str(k): names_in(to, "moves") for k, to in self.moves.items()}


def specified(first: "Specification | int | None", **keywords: Any) -> Specification:
    """One specification from an object or a number of states, and keywords that amend it."""
    plain = vars(Specification())
    for name in keywords.keys() - plain.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    base = first if isinstance(first, Specification) else Specification(first)
    said = vars(Specification(**keywords))
    return dataclasses.replace(base, **{k: v for k, v in said.items() if v != plain[k]})


def check_agrees(start: HASMM, asked: Specification) -> None:
    """Refuse a specification that asks for a different model than the start."""
    if not isinstance(start, HASMM):
        raise InputError(f"start must be a HASMM (see HASMM.load), not {start!r:.60}")
    logged = {stream for stream, transform in start.transforms.items() if transform.log}
    families = {block.name for _, block, _ in start.each_block()}
    laws = dict(zip(start.states, start.stays, strict=True))
    varying = [known.name for known in start.covariates if known.varying]
    moves = {
        (start.states[i], start.states[j]) for i, j in zip(*start.allowed.nonzero(), strict=True)
    }
    kernels = {kernel for kernel, timed in zip(start.kernels, start.timed, strict=True) if timed}
    agrees = {
        "n_states": asked.n_states in (None, start.n_states),
        "adverse": asked.adverse is None or match(asked.adverse, [start.adverse]),
        "kernel": asked.kernel is None or {asked.kernel} == kernels,
        "log": all(match(name, logged) for name in asked.log),
        "clip": asked.clip is None,
        "independent": (start.independent | ~start.timed).all() or not asked.independent,
        "informative": start.informative or not asked.informative,
        "covariates": all(match(n, [c.name for c in start.covariates]) for n in asked.covariates),
        "stays": asked.stays is None or [asked.stays] == list({*laws.values()} - {"instant"}),
        "families": asked.families is None or [asked.families] == list(families),
        "heavy_tails": not asked.heavy_tails,
        "endings": asked.endings is None or {laws[k] for k in start.outcomes} == {asked.endings},
        "varying": all(match(name, varying) for name in asked.varying),
        "effects": not asked.effects or {*asked.effects} == {*start.effects},
        "moves": not asked.moves or {(i, j) for i, to in asked.moves.items() for j in to} == moves,
    }
    for name in agrees:
        if not agrees[name]:
            raise InputError(
                f"{name}={getattr(asked, name)!r} conflicts with start, which settles the model's "
                "structure; leave it out, or change the start with start.replace(...)"
            )
