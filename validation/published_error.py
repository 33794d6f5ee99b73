"""How far the paper's filter, risk, sampler and fit are from the exact ones, on synthetic data."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.results import stamp
from validation.campaign import RESULTS

WARD = hp.HASMM.load(Path(__file__).parent.parent / "models" / "ward.json")
SMALL = checks.example_model()
DRAWS = 2000


def total_variation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(a) - np.asarray(b)).sum(axis=-1) / 2


def filter_error(rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """Over all observations. "Risk formula" is the paper's score on the exact filter."""
    columns = {}
    for name, model, episodes in [("small", SMALL, 300), ("ward", WARD, 60)]:
        simulation = hp.simulate(model, episodes, seed=rng)
        cohort, paths = simulation.cohort, simulation.paths
        exact = hp.forward_filter(model, cohort, workers=1)
        paper = published.forward_filter(model, cohort)
        on_entry = model.ending_probability(by_state=True).sel(outcome=model.adverse)
        errors = {
            "filter": total_variation(exact.state_probability, paper.state_probability),
            "risk": np.abs(exact.risk - paper.risk),
            "risk formula": np.abs(exact.risk - exact.state_probability @ on_entry),
        }
        column = columns[name] = {"observations": float(cohort.n_observations)}
        for quantity, error in errors.items():
            column |= {
                f"{quantity}, mean": error.mean().item(),
                f"{quantity}, max": error.max().item(),
            }
        true = np.concatenate(
            [paths.state_at(cohort.times[cohort.rows(e)])[e, 0] for e in range(episodes)]
        )
        for method, result in [("exact", exact), ("published", paper)]:
            guess = result.state_probability.to_numpy().argmax(axis=1)
            column[f"true state missed, {method}"] = float(np.mean(guess != true))
    return columns


def sampler_error(rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """Each episode's largest total variation over ten times. A second exact sample is the noise."""
    columns = {}
    for name, model, episodes in [("small", SMALL, 50), ("ward", WARD, 20)]:
        cohort = hp.simulate(model, episodes, seed=rng).cohort
        probes = np.outer(cohort.end_time, np.linspace(0.05, 0.95, 10))
        samples = {
            "reference": hp.sample_paths(model, cohort, DRAWS, rng, workers=1),
            "exact": hp.sample_paths(model, cohort, DRAWS, rng, workers=1),
            "published": published.sample_paths(model, cohort, DRAWS, rng),
            "published, exact filter": published.sample_paths(
                model, cohort, DRAWS, rng, exact_filter=True
            ),
        }
        probability = {
            k: np.eye(4)[paths.state_at(probes)].mean(axis=1) for k, paths in samples.items()
        }
        for sampler in list(samples)[1:]:
            worst = total_variation(probability[sampler], probability["reference"]).max(axis=1)
            columns[f"{name}: {sampler}"] = {
                "median": float(np.median(worst)),
                "max": float(worst.max()),
                "stays a path": float(samples[sampler].n_stays.mean()),
            }
    return columns


def learning_error(rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """Means over three cohorts of 200 episodes. Every method starts at the true model."""
    test = hp.simulate(SMALL, 1000, seed=rng).cohort
    best = hp.log_likelihood(SMALL, test, 1e-2, workers=1)

    def errors(model: hp.HASMM, exact: hp.HASMM) -> dict[str, float]:
        q, r = model.parameters, exact.parameters
        loss = (best - hp.log_likelihood(model, test, 1e-2, workers=1)).mean().item()
        endings = model.ending_probability() - exact.ending_probability()
        return {
            "test nats an episode below the truth": loss,
            "mean stay, |log ratio| to exact": np.abs(
                np.log(q.shape / q.rate * r.rate / r.shape)
            ).mean(),
            "shape, |log ratio| to exact": np.abs(np.log(q.shape / r.shape)).mean(),
            "stream mean, |difference| to exact": np.abs(q.mean - r.mean).mean(),
            "chance of adverse ending, |difference| to exact": np.abs(endings).max().item(),
        }

    rows = []
    for _ in range(3):
        cohort = hp.simulate(SMALL, 200, seed=rng).cohort
        options = {"draws": 20, "max_iterations": 10, "seed": rng}
        fits = {
            "exact": hp.fit(cohort, start=SMALL, seed=rng, workers=1, progress=False),
            "published": published.fit(cohort, SMALL, **options),
            "published, redrawn": published.fit(cohort, SMALL, redraw=True, **options),
        }
        for method, fit in fits.items():
            row = errors(fit.model, fits["exact"].model)
            row["effective share of paths"] = fit.trace.ess.iloc[-1]
            rows.append(pd.Series(row, name=method))
    return pd.DataFrame(rows).groupby(level=0).mean().T.to_dict()


PARTS = {"filter": filter_error, "sampler": sampler_error, "learning": learning_error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=RESULTS, metavar="FOLDER")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for part in [arguments.only] if arguments.only else PARTS:
        table = pd.DataFrame(PARTS[part](np.random.default_rng(arguments.seed)))
        print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
        values = table.rename_axis(index="quantity", columns="subject").stack().to_xarray()
        check = f"error of the published {part}"
        result = stamp(values.to_dataset(name="value"), check=check, seed=arguments.seed)
        checks.save_result(result, arguments.out / f"published_{part}_error.nc")


if __name__ == "__main__":
    main()
