"""Whether answers are within a `tol` of 1e-8, or say that they are not, on random models."""

import sys
import warnings
from unittest import mock

import numpy as np
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.model import KERNELS
from tests.examples import random_model
from validation import extended
from validation.campaign import Campaign, main

TOL, HORIZON, CASES, MOST_ROWS = 1e-8, 5.0, 600, 20
REGIMES = ("ordinary", "little noise", "little noise, and data with more")


def random_case(position: int, rng: np.random.Generator) -> tuple[hp.HASMM, hp.Cohort]:
    """Kernels and regimes take turns. Little noise is 1e-9 to 1e-2, or none for a Matérn kernel
    one time in four, and comes with length scales up to ten times as long.
    """
    kernel, regime = KERNELS[position % len(KERNELS)], position % len(REGIMES)
    size = {"n_states": int(rng.integers(3, 6)), "n_streams": int(rng.integers(1, 4))}
    model = source = random_model(rng, **size, kernel=kernel, integer_shapes=True)
    if regime:
        p, noisy = model.parameters, "matern" not in kernel or rng.random() > 0.25
        model = model.replace(
            noise_variance=noisy * p.noise_variance * 10 ** rng.uniform(-8.4, -1.4),
            length_scale=p.length_scale * 10 ** rng.uniform(0, 1),
        )
    cohort = hp.simulate(model if regime == 1 else source, 1, seed=rng, censor_at=40.0).cohort
    values = np.where(np.arange(cohort.n_observations)[:, None] < MOST_ROWS, cohort.values, np.nan)
    return model, cohort.replace(values=values).without_empty_observations()


# The large errors are the ones to be measured, so here they warn and are not refused.
@mock.patch("hasmm_ppl.exact.resolution._HARMLESS_ERROR", np.inf)
def measure(positions: range, rng: np.random.Generator) -> xr.Dataset:
    """The errors of the engine, and of the reference in double precision, on one case."""
    model, episode = random_case(positions[0], rng)
    likelihood, filtered = extended.answers(model, episode, HORIZON)
    with warnings.catch_warnings(record=True) as of_likelihood:
        warnings.simplefilter("always")
        value = hp.log_likelihood(model, episode, TOL, workers=1)
    with warnings.catch_warnings(record=True) as of_filter:
        warnings.simplefilter("always")
        scores = hp.forward_filter(model, episode, TOL, HORIZON, workers=1)
    engine = value.item(), np.column_stack([scores.state_probability, scores.risk])
    try:
        double = (
            matrix_exponential.log_likelihood(model, episode)[0],
            np.column_stack(matrix_exponential.forward_filter(model, episode, horizon=HORIZON)),
        )
    except np.linalg.LinAlgError:
        double = np.inf, np.inf
    rows = {
        name: [float(abs(total - likelihood)), float(np.abs(scored - filtered).max(initial=0))]
        for name, (total, scored) in {"error": engine, "double_error": double}.items()
    }
    rows["estimated_error"] = [value.error.item(), scores.error.values.max(initial=0)]
    rows["warned"] = [
        float(any(each.category is hp.AccuracyWarning for each in caught))
        for caught in (of_likelihood, of_filter)
    ]
    return xr.Dataset(
        {name: (("replication", "answer"), [row]) for name, row in rows.items()},
        {"answer": np.array(["log-likelihood", "filter and risk"], object)},
    )


def precision(campaign: Campaign, cases: int = CASES) -> xr.Dataset:
    # Warnings are not caught thread by thread.
    runs = campaign.replicate("precision", measure, cases, threads=False)
    for name, turns in {"kernel": KERNELS, "regime": REGIMES}.items():
        runs.coords[name] = "replication", np.resize(np.array(turns, object), cases)
    frame = runs.to_dataframe().eval("missed = ~(error <= @TOL)", local_dict={"TOL": TOL})
    frame["silent"] = frame.missed & (frame.warned == 0)
    summary = dict.fromkeys(["error", "double_error"], "max")
    summary |= dict.fromkeys(["missed", "warned", "silent"], "sum")
    print(frame.groupby(["regime", "answer"]).agg(summary).to_string())
    missed, silent = int(frame.missed.sum()), int(frame.silent.sum())
    reason = f"{missed} of {len(frame)} answers miss tol={TOL:g}, {silent} without a warning."
    check = campaign.check("precision", "the exact engine")
    return check.record(runs, "fail" if silent else "pass", reason, false_alarm_rate=0.0)


if __name__ == "__main__":
    sys.exit(main(__doc__, {"precision": precision}))
