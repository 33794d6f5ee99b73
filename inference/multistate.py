"""Multi-state fits to public cohorts beside reference figures, and what they cost.

    python inference/multistate.py FOLDER [CASE ...]    (it holds cav, bos, bosms3, ebmt3, paq1000)

Each case reads its file, fits, and finds the intervals. The exit status is 1 if log L is off by
more than 0.02, any other figure by more than 1%, or the CPU time is over its target. A "scaling-"
case fits ten copies of each episode, in at most 12 times the time and the memory.

The Markov figures are from msm 1.7 or, for `cav-growing`, from matrix exponentials, and those of
`bosms3` and `ebmt3` from R's survreg, a transition at a time. Those of `paq1000` are by
quadrature over the time of onset.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hasmm_ppl as hp

LOG_L = "log L"
MSM_SECONDS = {"cav": 2.3, "cav-tied": 1.5, "bos": 2.1}
"""Targets, from runs of msm_times.R. The other fits of `cav` have the plain one's target."""
ILLNESS_DEATH = {"well": ["ill", "died"], "ill": ["died"]}
CAV = {"1": ["2", "died"], "2": ["1", "3", "died"], "3": ["2", "died"]}
BOS = {"1": ["2", "died"], "2": ["3", "died"], "3": ["4", "died"], "4": ["died"]}


def cav(folder: Path) -> hp.Cohort:
    columns = {"episode": "PTNUM", "time": "years", "known_state": "state", "outcome": "state"}
    return hp.read_cohort(folder / "cav.csv", columns=columns, outcomes={4: "died"}, streams=[])


def cav_with_age(folder: Path) -> hp.Cohort:
    """The age is that of each patient's first row."""
    cohort, first = cav(folder), pd.read_csv(folder / "cav.csv").groupby("PTNUM")["age"].first()
    return cohort.replace(covariates={"age": first[cohort.episodes.astype(int)].to_numpy()})


def bos(folder: Path) -> hp.Cohort:
    columns = {"episode": "ptnum", "known_state": "state", "outcome": "state"}
    return hp.read_cohort(folder / "bos.csv", columns=columns, outcomes={5: "died"})


def bosms3(folder: Path) -> hp.Cohort:
    return hp.read_cohort(folder / "bosms3.csv")


def ebmt3(folder: Path) -> hp.Cohort:
    return hp.read_cohort(
        folder / "ebmt3.csv",
        events={"recovered": ("prtime", "prstat"), "failed": ("rfstime", "rfsstat")},
        first_state="transplant",
        covariates=["age", "tcd"],
        levels={"age": ["<=20", "20-40", ">40"]},
    )


def paq1000(folder: Path) -> hp.Cohort:
    """In years from age 65. Onset lies between two visits, and the last state is not known."""
    people = pd.read_csv(folder / "paq1000.csv").rename_axis("episode").reset_index()
    people[["e", "l", "r", "t"]] -= 65
    visits = [
        who[["episode"]].assign(time=who[age], known_state=state)
        for who, age, state in (
            (people, "e", "well"),
            (people.query("l > e"), "l", "well"),
            (people.query("dementia == 1"), "r", "ill"),
        )
    ]
    episodes = people[["episode", "certif"]].assign(
        entry_time=people["e"], end_time=people["t"], outcome=people["death"].map({1: "died"})
    )
    return hp.read_cohort(pd.concat(visits), episodes)


def rates(**by_transition: float) -> dict[str, float]:
    """A keyword such as q1_2 names the intensity from 1 to 2."""
    return {f"transition_rate[{k[1:].replace('_', ', ')}]": q for k, q in by_transition.items()}


def weibull(transition: str, shape: float, scale: float, **ratios: Any) -> dict[str, float]:
    """The ratios are by term, each with its 95% limits."""
    figures = {f"transition_shape[{transition}]": shape, f"transition_scale[{transition}]": scale}
    for term, three in ratios.items():
        for part, value in zip(("ratio", "ratio_lower", "ratio_upper"), three, strict=True):
            figures[f"{part} of hazard_effect[{transition}, {term}]"] = value
    return figures


class Case(NamedTuple):
    read: Callable[[Path], hp.Cohort]
    model: dict[str, Any]
    reference: dict[str, float]
    seconds: float
    baseline: dict[str, Any] | None = None
    """The covariates at which the reference gives its scales."""


OVER_40, TCD = "age=>40", "tcd=TCD"
CASES = {
    "cav": Case(
        cav,
        {"moves": CAV, "hazards": "exponential"},
        {LOG_L: -3968.7979 / 2} | rates(q1_2=0.127874, q2_3=0.342594, q3_died=0.306458),
        MSM_SECONDS["cav"],
    ),
    "cav-tied": Case(
        cav,
        {
            "moves": CAV,
            "hazards": "exponential",
            "tied": [["transition_rate[1, 2]", "transition_rate[2, 3]"]],
        },
        {LOG_L: -4013.6621 / 2}
        | rates(q1_2=0.162649, q2_3=0.162649, q2_1=0.270139, q3_died=0.235845),
        MSM_SECONDS["cav-tied"],
    ),
    "cav-cut": Case(
        cav,
        {"moves": CAV, "hazards": "exponential", "cuts": [5]},
        {LOG_L: -3919.9960 / 2}
        | rates(q1_2=0.104164, q3_died=0.187124)
        | {
            "ratio of hazard_effect[1, 2, period=5+]": 2.19804,
            "ratio of hazard_effect[3, died, period=5+]": 1.72142,
        },
        MSM_SECONDS["cav"],
    ),
    "cav-growing": Case(
        cav_with_age,
        {
            "moves": CAV,
            "hazards": "exponential",
            "growing": {"age": 1},
            "covariates": {"* -> died": ["age"]},
            "tied": [[f"hazard_effect[{i}, died, age]" for i in CAV]],
        },
        {
            LOG_L: -3948.2369 / 2,
            "ratio of hazard_effect[1, died, age]": 1.031353,
            "ratio_lower of hazard_effect[1, died, age]": 1.017032,
            "ratio_upper of hazard_effect[1, died, age]": 1.045875,
        },
        MSM_SECONDS["cav"],
    ),
    "bos": Case(
        bos,
        {"moves": BOS, "hazards": "exponential"},
        {LOG_L: -2345.5001 / 2}
        | rates(q1_2=0.0254059, q2_3=0.0564619, q3_4=0.127128, q4_died=0.0380264),
        MSM_SECONDS["bos"],
    ),
    "bosms3": Case(
        bosms3,
        {"hazards": "weibull"},
        {LOG_L: -539.5582}
        | weibull("1, 2", 0.83793, 5.688)
        | weibull("1, 3", 1.43499, 11.779)
        | weibull("2, 3", 1.20816, 3.7692),
        5,
    ),
    "ebmt3": Case(
        ebmt3,
        {"hazards": "weibull", "covariates": ["age", "tcd"]},
        {LOG_L: -14980.2069}
        | weibull(
            "transplant, recovered",
            0.41476,
            608.84,
            **{OVER_40: (0.7674, 0.6534, 0.9014), TCD: (1.9197, 1.6400, 2.2470)},
        )
        | weibull("transplant, failed", 0.65700, 4637.9, **{OVER_40: (1.5840, 1.1809, 2.1246)})
        | weibull("recovered, failed", 0.61425, 8867.4, **{OVER_40: (1.8959, 1.4146, 2.5409)}),
        5,
    ),
    "paq1000": Case(
        paq1000,
        {"moves": ILLNESS_DEATH, "hazards": "weibull", "covariates": ["certif"]},
        {LOG_L: -3088.5140}
        | weibull("well, ill", 2.7292, 27.653, certif=(0.5974, 0.4017, 0.8886))
        | weibull("well, died", 2.5610, 25.192, certif=(1.1395, 0.9053, 1.4342))
        | weibull("ill, died", 1.2645, 4.6123, certif=(0.8030, 0.5049, 1.2770)),
        20,
        {"certif": 0},
    ),
}


def fitted(case: Case, cohort: hp.Cohort) -> hp.Fit:
    """The fit under the default settings, with its intervals computed."""
    fit = hp.fit(cohort, **case.model, seed=1, workers=1)
    fit.intervals()
    return fit


def compared(case: Case, fit: hp.Fit) -> pd.DataFrame:
    summary = fit.summary()
    ours = {LOG_L: fit.log_likelihood, **summary.baseline["estimate"]}
    ours |= {f"{part} of {name}": x for (name, part), x in summary.effects.stack().items()}
    if case.baseline:
        states, scale = fit.model.states, fit.model.given(case.baseline).parameters.transition_scale
        ours |= {
            f"transition_scale[{states[i]}, {states[j]}]": x for (i, j), x in np.ndenumerate(scale)
        }
    table = pd.DataFrame({"hasmm-ppl": ours, "reference": case.reference}).loc[[*case.reference]]
    allowed = np.where(table.index == LOG_L, 0.02, 0.01 * table["reference"].abs())
    return table.assign(agrees=(table["hasmm-ppl"] - table["reference"]).abs() <= allowed)


def run(name: str, folder: Path) -> bool:
    """The first run loads compiled code, so the second is timed."""
    case = CASES[name]
    for _ in range(2):
        began = time.process_time()
        fit = fitted(case, case.read(folder))
        seconds = time.process_time() - began
    table = compared(case, fit)
    print(f"\n{name}: {seconds:.2f} CPU seconds, for a target of {case.seconds:g}")
    print(table.to_string(float_format="{:.9g}".format), flush=True)
    return bool(fit.converged and table["agrees"].all() and seconds <= case.seconds)


def copies(cohort: hp.Cohort, count: int) -> hp.Cohort:
    rows, episodes = (
        pd.concat(
            frame.assign(episode=frame["episode"].astype(str) + f"/{k}") for k in range(count)
        )
        for frame in cohort.to_frames()
    )
    return hp.read_cohort(rows, episodes, levels=cohort.categories)


def scaling(name: str, folder: Path) -> bool:
    """Memory is the peak that Python and NumPy allocate, in a run of its own."""
    case, costs = CASES[name], []
    fitted(case, cohort := case.read(folder))
    for each in (cohort, copies(cohort, 10)):
        began = time.process_time()
        fitted(case, each)
        seconds = time.process_time() - began
        tracemalloc.start()
        fitted(case, each)
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
        print(f"{name}, {len(each):,} episodes: {seconds:.2f} CPU seconds, {costs[-1][1]:.1f} MiB")
    ratios = np.divide(costs[1], costs[0])
    print(f"{ratios[0]:.1f} times the time and {ratios[1]:.1f} times the memory", flush=True)
    return bool((ratios <= 12).all())


def main() -> int:
    names = [*CASES, *(f"scaling-{name}" for name in CASES)]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(names)}")
    arguments = parser.parse_args()
    passed = [
        (run if name in CASES else scaling)(name.removeprefix("scaling-"), arguments.folder)
        for name in arguments.cases or [*CASES, "scaling-cav", "scaling-ebmt3", "scaling-paq1000"]
    ]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
