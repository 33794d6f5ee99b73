"""Does each extension recover its parameters? One synthetic cohort each, from the default start.

For the extension's own quantities it shows how far the truth is from the estimate, in standard
errors, and how many of the 95% intervals hold it.

    python inference/fit_extensions.py [--episodes 600]
"""

import argparse
import time

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl.learning.quantities import named_quantities

STATES = ("stable", "state_1", "state_2", "deteriorated")
BASE = {
    "initial": [0.05, 0.55, 0.35, 0.05],
    "shape": [2, 1.5, 2.5, 2],
    "rate": [0.4, 0.2, 0.4, 0.5],
    "eta": [[0, 0, 0, 0], [0.5, 0, 0, -1], [-1, 0, 0, 0.5], [0, 0, 0, 0]],
    "mean": [[-2, 0], [0, 1], [1.5, -1], [3, 1.5]],
    "noise_variance": 0.25,
    "length_scale": 2,
    "sampling_rate": 0.8,
    "sampling_observed": 0.7,
}


def true_model(terms: int = 0, **changes) -> hp.HASMM:
    allowed = ~np.eye(4, dtype=bool)
    allowed[[0, -1]] = False
    model = hp.HASMM(
        states=STATES,
        streams=("y1", "y2"),
        adverse="deteriorated",
        allowed=allowed,
        kernels=("matern12",) * 4,
        sampling="simulation",
        covariates=(hp.Covariate("site", levels=("A", "B")),)[:terms],
        parameters=hp.Parameters.neutral(4, 2, terms, **BASE),
    )
    return model.replace(**changes)


def known_states(episodes: int):
    """The transient states look alike, so only the labels, on a third of the rows, part them."""
    truth = true_model(mean=[[-2, 0], [0, 0], [0, 0], [3, 1.5]])
    simulation = hp.simulate(truth, episodes, seed=1)
    cohort, rng = simulation.cohort, np.random.default_rng(1)
    times = np.zeros((episodes, np.diff(cohort.offsets).max()))
    filled = np.arange(times.shape[1]) < np.diff(cohort.offsets)[:, None]
    times[filled] = cohort.times
    state = simulation.paths.state_at(times)[:, 0][filled]
    known = {row: {STATES[state[row]]} for row in np.flatnonzero(rng.random(len(state)) < 1 / 3)}
    return truth, cohort.replace(known_states=known), {}, "mean_stay|shape|next_state|initial"


def informative(episodes: int):
    observed = [[0.5, 0.3], [0.8, 0.4], [0.7, 0.7], [0.9, 0.9]]
    rates = [0.5, 0.7, 1.0, 1.6]
    truth = true_model(sampling="informative", sampling_rate=rates, sampling_observed=observed)
    cohort = hp.simulate(truth, episodes, seed=2, observed_until=25).cohort
    return truth, cohort, {"informative": True}, "sampling"


def covariates(episodes: int):
    rng = np.random.default_rng(3)
    shapes = {"initial": (4, 1), "stay": (4, 1), "transition": (4, 4, 1), "mean": (4, 2, 1)}
    truth = true_model(1, **{f"{k}_effect": rng.normal(0, 0.4, s) for k, s in shapes.items()})
    site = {"site": rng.choice(["A", "B"], episodes)}
    cohort = hp.simulate(truth, episodes, seed=3, covariates=site).cohort
    return truth, cohort, {"covariates": ["site"]}, r"\w+_effect"


def independent(episodes: int):
    truth = true_model(independent=[True] * 4, length_scale=[[1.5, 6], [2, 8], [6, 2], [4, 1.5]])
    return truth, hp.simulate(truth, episodes, seed=4).cohort, {"independent": True}, "length"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--episodes", type=int, default=600)
    episodes = parser.parse_args().episodes
    for extension in (known_states, informative, covariates, independent):
        truth, cohort, arguments, own = extension(episodes)
        cpu = time.process_time()
        fit = hp.fit(cohort, 4, adverse="deteriorated", kernel="matern12", seed=1, **arguments)
        table = fit.intervals().filter(regex=f"^({own})", axis=0)
        true = named_quantities(truth)[table.index]
        distance = (table.estimate - true).abs() / table.standard_error
        held = ((table.lower <= true) & (true <= table.upper)).sum()
        lead = fit.log_likelihood - float(hp.log_likelihood(truth, cohort).sum())
        print(
            f"{extension.__name__}: {held} of {len(table)} intervals hold the truth; farthest "
            f"{distance.max():.1f} standard errors ({distance.idxmax()}); {lead:+.1f} nats on the "
            f"truth with {fit.n_parameters} parameters; {time.process_time() - cpu:.0f} s of CPU",
            flush=True,
        )


if __name__ == "__main__":
    main()
