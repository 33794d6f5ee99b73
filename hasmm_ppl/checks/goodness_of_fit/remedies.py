"""The options of a fit that address a failed check, less those that the model already has."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hasmm_ppl._types import Ints
from hasmm_ppl.data import Cohort
from hasmm_ppl.emissions import Count, GaussianProcess, Trajectory
from hasmm_ppl.model import HASMM
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays import LogNormal, Weibull


def for_readings(result: xr.Dataset, model: HASMM, cohort: Cohort) -> xr.Dataset:
    """For a result whose quantities are the model's streams."""
    off = _off(result, model.streams)
    blocks = [block for own in model.blocks for block in own if set(block.streams) & set(off)]
    gaussian = {d for block in blocks if isinstance(block, GaussianProcess) for d in block.streams}
    logged = {name for name, transform in model.transforms.items() if transform.log}
    streams = [model.streams[d] for d in off if d in gaussian and model.streams[d] not in logged]
    positive = [name for name in streams if np.nanmin(cohort.column(name)) > 0]
    options = {
        'families="trajectory"': any(type(block) is GaussianProcess for block in blocks),
        "heavy_tails=True": any(map(_has_light_tails, blocks)),
        f"log={positive}": bool(positive),
    }
    return _advised(result, options)


def for_stays(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    """For a result whose quantities are the stays in the model's states."""
    off = _off(result, [f"stay in {state}" for state in model.states])
    others = {model.states[i]: _other_law(model.law_types[i]) for i in off}
    markov = any(model.laws()[i].values.get("shape") == 1 for i in off)
    options = {
        "leaving shape out of fixed": markov,
        'endings="instant"': bool(model.absorbing[off].any()),
        f"another law, as in stays={others}": True,
    }
    return _advised(result, options)


def for_endings(result: xr.Dataset, model: HASMM) -> xr.Dataset:
    options = {
        'endings="instant"': bool((model.absorbing & model.timed).any()),
        'covariates with effects=["hazard"]': "hazard" not in model.effects,
        'another law, as in stays="weibull"': Weibull not in model.law_types,
    }
    return _advised(result, options)


def _off(result: xr.Dataset, names: Sequence[str]) -> Ints:
    """The positions among `names` of the quantities that failed."""
    failed = result.quantity[result.p_value <= result.attrs["false_alarm_rate"]]
    return np.flatnonzero(np.isin(names, failed))


def _has_light_tails(block: object) -> bool:
    if isinstance(block, Count):
        return not block.overdispersed
    heavy = isinstance(block, Trajectory) and block.heavy_tails
    return isinstance(block, GaussianProcess) and not heavy


def _other_law(law: type[StayLaw]) -> str:
    return "weibull" if law is LogNormal else "lognormal"


def _advised(result: xr.Dataset, options: dict[str, bool]) -> xr.Dataset:
    if result.attrs["verdict"] != "fail":
        return result
    named = "".join(f"{option}, " for option, applies in options.items() if applies)
    advice = f"in the fit, try {named}{'or ' * bool(named)}a larger n_states"
    return result.assign_attrs(reason=f"{result.attrs['reason']}; {advice}")
