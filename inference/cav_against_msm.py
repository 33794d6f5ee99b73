"""Repeat five fits of R's msm 1.7 to its heart-transplant data, and two of survreg to pbcseq.

    python inference/cav_against_msm.py FOLDER [CASE ...]    (it holds cav.csv and pbcseq.csv)

Each case prints its figures beside R's. The exit status is 1 if -2 log L is off by more than 0.02,
or any other figure by more than 1%.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hasmm_ppl as hp
from hasmm_ppl import answers

Figures = dict[str, tuple[float, float]]
"""By name, ours and R's."""

COMMAND = (
    "--columns episode=PTNUM,time=years,known_state=state,outcome=state --outcomes 4=died "
    "--time-unit years --streams= --moves 1:2,2:1,2:3,3:2,1:died,2:died,3:died "
    "--hazards exponential --seed 1"
)
MOVES = {"1": ["2", "died"], "2": ["1", "3", "died"], "3": ["2", "died"]}
MARKOV = ["shape", "beta"]
DEVIANCE = "-2 log L"


def read(folder: Path, columns: dict[str, str] | None = None, **options) -> hp.Cohort:
    roles = {"episode": "PTNUM", "time": "years", "outcome": "state"}
    roles |= {"known_state": "state"} if columns is None else columns
    options = {"streams": [], "outcomes": {4: "died"}, "time_unit": "years"} | options
    return hp.read_cohort(folder / "cav.csv", columns=roles, **options)


def fit(cohort: hp.Cohort, moves=MOVES, **options) -> hp.Fit:
    search = {"method": "lbfgs", "seed": 1, "options": hp.FitOptions(restarts=1)}
    return hp.fit(cohort, moves=moves, endings="instant", **search, **options)


def rates(model: hp.HASMM, expected: dict[str, float]) -> Figures:
    ours = (model.next_state_probability() / model.mean_stays()).to_series()
    return {f"rate {name}": (ours[*name.split("-")], r) for name, r in expected.items()}


def ratios(result: hp.Fit, expected: dict[str, tuple[float, float, float]]) -> Figures:
    table = answers.bands(result, answers.hazard_ratios)
    return {
        f"hazard ratio {move}, {part}": (table[part].sel(move=move).item(), r)
        for move, three in expected.items()
        for part, r in zip(("estimate", "lower", "upper"), three, strict=True)
    }


def command(folder: Path) -> Figures:
    """States seen exactly and death timed exactly, by one command on the file as it stands."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "cav.json"
        words = ["hasmm_ppl", "fit", folder / "cav.csv", *COMMAND.split(), "--out", path]
        subprocess.run([sys.executable, "-m", *words], check=True)
        model = hp.HASMM.load(path)
    return of_the_plain_model(model, hp.log_likelihood(model, read(folder), 1e-6).sum().item())


def first_fit(folder: Path) -> hp.Fit:
    """The work that is timed against msm: read the file, and fit its first model."""
    return fit(read(folder), fixed=MARKOV)


def plain(folder: Path) -> Figures:
    """The same from Python, with an interval."""
    result = first_fit(folder)
    interval = result.intervals().loc["transition_rate[1, 2]"]
    return of_the_plain_model(result.model, result.log_likelihood) | {
        "rate 1-2, lower": (interval["lower"], 0.11136),
        "rate 1-2, upper": (interval["upper"], 0.14684),
    }


def of_the_plain_model(model: hp.HASMM, log_likelihood: float) -> Figures:
    expected = {"1-2": 0.127874, "1-died": 0.0424853, "2-1": 0.225101, "2-3": 0.342594}
    expected |= {"2-died": 0.0402681, "3-2": 0.130624, "3-died": 0.306458}
    figures = {DEVIANCE: (-2 * log_likelihood, 3968.7979), **rates(model, expected)}
    later, years = answers.occupancy(model, 10, start="1"), answers.expected_time(model, start="1")
    for state, r in {"1": 0.30942, "2": 0.097503, "3": 0.087873, "died": 0.5052}.items():
        figures[f"in {state} at 10 years"] = later.sel(state=state).item(), r
    for state, r in {"1": 8.8164, "2": 2.2299, "3": 1.7478}.items():
        figures[f"years in {state}"] = years.sel(state=state).item(), r
    return figures


def sex(folder: Path) -> Figures:
    """Sex acts on the transitions from grade 1."""
    fixed = [*MARKOV, "hazard_effect[2]", "hazard_effect[3]"]
    result = fit(read(folder, covariates=["sex"]), covariates="sex", effects="hazard", fixed=fixed)
    expected = {"1 -> 2": (0.51835, 0.32045, 0.83848), "1 -> died": (1.1588, 0.66535, 2.0182)}
    return {DEVIANCE: (-2 * result.log_likelihood, 3960.1366), **ratios(result, expected)}


def rejections(folder: Path) -> Figures:
    """The number of rejections so far acts on the transitions to a higher grade."""
    result = fit(
        read(folder, streams=["cumrej"]),
        varying="cumrej",
        families={"cumrej": None},
        effects="hazard",
        fixed=[*MARKOV, "hazard_effect[*, died]", "hazard_effect[2, 1]", "hazard_effect[3, 2]"],
    )
    expected = {"1 -> 2": (1.1355, 1.0725, 1.2022), "2 -> 3": (1.0574, 0.96693, 1.1563)}
    return {DEVIANCE: (-2 * result.log_likelihood, 3950.3681), **ratios(result, expected)}


def interval(folder: Path) -> Figures:
    """Death is only known to follow the last visit."""
    result = fit(read(folder, {"known_state": "state", "ended_after": "years"}), fixed=MARKOV)
    expected = {"1-2": 0.126072, "1-died": 0.0486417, "2-died": 0.0758856, "3-died": 0.334388}
    return {DEVIANCE: (-2 * result.log_likelihood, 3986.0871), **rates(result.model, expected)}


def misclassified(folder: Path) -> Figures:
    """Nobody recovers, but a grade can be misclassified as its neighbour. The first grade is 1."""
    cohort = read(folder, {}, streams=["state"])
    grades = np.where(cohort.times[:, None] == 0, np.nan, cohort.values)
    never = ["probabilities[1, state, 3]=0", "probabilities[3, state, 1]=0"]
    result = fit(
        cohort.replace(values=grades),
        {"1": ["2", "died"], "2": ["3", "died"], "3": ["died"]},
        families="categorical",
        fixed=[*MARKOV, "initial[1]=1", *never],
    )
    figures = {DEVIANCE: (-2 * result.log_likelihood, 3933.7379)}
    figures |= rates(result.model, {"1-2": 0.0896273, "2-3": 0.258694})
    for (i, k), r in {(1, 2): 0.026906, (2, 1): 0.17491, (2, 3): 0.063173, (3, 2): 0.1151}.items():
        figures[f"{i} classified as {k}"] = (
            result.model.parameters.probabilities[i - 1, 0, k - 1],
            r,
        )
    return figures


def survreg(law: str, expected: tuple[float, ...], folder: Path) -> Figures:
    """Years to death against age, with a transplant as censoring: one sojourn, then death."""
    rows = pd.read_csv(folder / "pbcseq.csv").drop_duplicates("id")
    table = rows[["age"]].assign(
        episode=rows["id"],
        time=0.0,
        known_state="alive",
        end_time=rows["futime"] / 365.25,
        outcome=rows["status"].map({2: "died"}),
    )
    cohort = hp.read_cohort(table, streams=[], covariates=["age"])
    result = fit(cohort, {"alive": ["died"]}, stays=law, covariates="age", effects="stay")
    effect = result.intervals().loc["stay_effect[alive, age]"]
    newborn = result.model.given({"age": 0}).laws()[0]
    if law == "weibull":
        intercept, scale = np.log(newborn.scale), 1 / newborn.shape
    else:
        intercept, scale = newborn.log_mean, newborn.log_sd
    ours = -2 * result.log_likelihood, intercept, effect.estimate, effect.standard_error, scale
    names = DEVIANCE, "intercept", "effect of age", "its standard error", "scale"
    return dict(zip(names, zip(ours, expected, strict=True), strict=True))


CASES = {
    case.__name__: case for case in (command, plain, sex, rejections, interval, misclassified)
} | {
    law: partial(survreg, law, expected)
    for law, expected in {
        "weibull": (2 * 497.41818, 4.671878, -0.0403229, 0.0078616, 0.908453),
        "lognormal": (2 * 500.09177, 4.826469, -0.0491919, 0.0091704, 1.418503),
    }.items()
}


def compared(figures: Figures) -> pd.DataFrame:
    table = pd.DataFrame(figures, ["hasmm-ppl", "R"]).T
    allowed = np.where(table.index == DEVIANCE, 0.02, 0.01 * table["R"].abs())
    return table.assign(agrees=(table["hasmm-ppl"] - table["R"]).abs() <= allowed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    arguments, agreed = parser.parse_args(), True
    for name in arguments.cases or CASES:
        wall, cpu = time.perf_counter(), time.process_time()
        table = compared(CASES[name](arguments.folder))
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"\n{name}: {wall:.1f} s, with {cpu:.1f} s of CPU in this process")
        print(table.to_string(float_format="{:.8g}".format), flush=True)
        agreed &= table["agrees"].all()
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
