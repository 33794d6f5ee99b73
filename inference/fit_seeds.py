"""Does a fit depend on its seed? The default fit of one cohort, from each of several seeds.

    python inference/fit_seeds.py FOLDER [CASE ...] [--seeds 1 2 3] [--intervals] [--work FOLDER]

FOLDER holds pbcseq.csv and the two fev tables. Each fit is kept in --work, so the command resumes.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import hasmm_ppl as hp
from hasmm_ppl._files import read_json, write_json
from hasmm_ppl.checks import example_model

LOGGED = ["bili", "protime", "platelet", "chol"]


def pbcseq(folder: Path) -> hp.Cohort:
    return hp.read_cohort(
        folder / "pbcseq.csv",
        columns={"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"},
        outcomes={0: None, 1: "transplant", 2: "died"},
        streams=[*LOGGED, "albumin"],
    )


def fev(folder: Path) -> hp.Cohort:
    return hp.read_cohort(folder / "fev-observations.csv", folder / "fev-episodes.csv")


def synthetic(_: Path) -> hp.Cohort:
    return hp.simulate(example_model(), 100, seed=1).cohort


LIVER = {"adverse": "died", "kernel": "matern12", "log": LOGGED}
CASES = {
    "pbcseq-4": (pbcseq, {"n_states": 4, **LIVER}),
    "pbcseq-5": (pbcseq, {"n_states": 5, **LIVER}),
    "fev-markov": (fev, {"n_states": 3, "kernel": "white", "fixed": ["shape", "beta"]}),
    "fev": (fev, {"n_states": 3, "kernel": "matern12"}),
    "synthetic": (synthetic, {"n_states": 4, "adverse": "deteriorated"}),
}


def one_fit(case: str, seed: int, arguments: argparse.Namespace) -> dict[str, object]:
    (read, options), began = CASES[case], time.process_time()
    fit = hp.fit(read(arguments.folder), seed=seed, workers=arguments.workers, **options)
    if fit.stop_reason == "interrupted":
        raise KeyboardInterrupt
    row = {
        "log-likelihood": fit.log_likelihood,
        "maxima found": len(fit.maxima),
        "starts at the best": int(fit.maxima["starts"][:1].sum()),
        "stop reason": fit.stop_reason,
        "CPU seconds": time.process_time() - began,
    }
    if arguments.intervals:
        began = time.process_time()
        fit.intervals()
        row["CPU seconds for intervals"] = time.process_time() - began
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--work", type=Path, default=Path("work", "seeds"), help="finished fits")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--intervals", action="store_true", help="time the intervals too")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases or CASES:
        rows = {}
        for seed in arguments.seeds:
            name = f"{case} {seed}{' with intervals' if arguments.intervals else ''}.json"
            if not (path := arguments.work / name).exists():
                write_json(path, one_fit(case, seed, arguments))
            rows[seed] = read_json(path)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("seed")
        print(f"\n{case}\n{table.to_string(float_format='{:.2f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
