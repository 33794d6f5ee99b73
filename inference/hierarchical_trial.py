"""Recover the sites' effects in a synthetic illness-death trial, with a hierarchical Markov model.

    python inference/hierarchical_trial.py [--seed N]

168 patients at 12 sites are followed for up to ten years. Illness is never observed directly, but a
noisy marker is measured twice a year. Treatment acts on the hazards, and each site has its own
hazard of illness. The time is that of the whole call on one core, including the initial fit and the
diagnostics. A first run also pays for compiling the priors.
"""

import argparse
import resource

import arviz as az
import numpy as np
import pandas as pd

import hasmm_ppl as hp
from hasmm_ppl import answers, bayes

PATIENTS, SITES, SITE_SD = 168, 12, 0.6
MOVES = {"well": ["ill", "died"], "ill": ["died"]}
HAZARDS = {"well": {"ill": 0.2, "died": 0.05}, "ill": {"died": 0.3}}
TREATMENT = {"well": {"ill": -0.5, "died": 0.0}, "ill": {"died": -0.3}}
MARKER = {"well": 0.0, "ill": 2.0}


def truth() -> hp.HASMM:
    """The site acts as a covariate here, whose value is the site's effect."""

    def state(name: str) -> dict:
        marker = {"mean": [MARKER[name]], "covariance": [[1]], "noise_variance": [0]}
        on_illness = {to: float(to == "ill") for to in MOVES[name]}
        return {
            "name": name,
            "initial": float(name == "well"),
            "sojourn": {"shape": 1, "rate": sum(HAZARDS[name].values())},
            "transitions": {to: {"eta": np.log(rate)} for to, rate in HAZARDS[name].items()},
            "emission": {"kernel": "white", **marker},
            "effects": {"treated": {"hazard": TREATMENT[name]}, "effect": {"hazard": on_illness}},
        }

    return hp.HASMM.from_dict(
        {
            "format": "hasmm-model",
            "version": 2,
            "streams": ["marker"],
            "adverse": "died",
            "covariates": [{"name": "treated", "centre": 0}, {"name": "effect", "centre": 0}],
            "states": [
                *map(state, MOVES),
                {"name": "died", "initial": 0, "sojourn": {"law": "instant"}},
            ],
        }
    )


def cpu_seconds() -> float:
    """Including those of child processes, such as the C compiler."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return sum(sum(resource.getrusage(who)[:2]) for who in whose)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    rng = np.random.default_rng(parser.parse_args().seed)
    effects, (arm, site) = rng.normal(0, SITE_SD, SITES), np.divmod(np.arange(PATIENTS), SITES)
    design = {"treated": arm % 2, "site": site + 1}
    covariates = design | {"effect": effects[site]}
    simulated = hp.simulate(
        truth(), PATIENTS, seed=rng, rate=2, censor_at=10, covariates=covariates
    )
    cohort = simulated.cohort.replace(covariates=design)
    print(cohort)

    began = cpu_seconds()
    tree = bayes.sample(
        cohort,
        moves=MOVES,
        endings="instant",
        kernel="white",
        covariates=["treated"],
        effects=["hazard"],
        fixed=["initial[well]=1"],
        markov=True,
        groups="site",
        pooled=["well -> ill"],
        draws=None,
        seed=rng,
        workers=1,
    )
    seconds, posterior = cpu_seconds() - began, tree["posterior"].to_dataset()
    shifts = np.concatenate(posterior["hazard_group_shift"].values)[..., 0]
    lower, upper = np.quantile(shifts, [0.05, 0.95], axis=0)
    table = {"true": effects, "mean": shifts.mean(axis=0), "5%": lower, "95%": upper}
    table = pd.DataFrame(table, posterior["group"].values)
    covered = ((lower < effects) & (effects < upper)).sum()
    sd = posterior["hazard_group_sd"].quantile([0.05, 0.5, 0.95]).values.round(2)
    error, spread = (np.sqrt(np.mean(x**2)) for x in (table["mean"] - effects, effects))
    print(table.round(2))
    print(answers.bands(tree, answers.hazard_ratios).to_dataframe().round(2))
    print(bayes.report(tree))
    print(f"The sites' standard deviation is {SITE_SD}; its 5%, 50% and 95% points are {sd}.")
    print(f"{covered} of {SITES} 90% intervals cover the true effect.")
    print(f"The root mean square error is {error:.2f}, or {spread:.2f} if sites are ignored.")
    print(f"The correlation with the true effects is {table['mean'].corr(table['true']):.2f}.")
    print(f"R-hat is at most {az.rhat(posterior).to_array().max():.4f}, in {seconds:.0f} s of CPU.")


if __name__ == "__main__":
    main()
