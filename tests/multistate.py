"""Models with a hazard for each transition, which several tests share."""

import json

import numpy as np
import pandas as pd

import hasmm_ppl as hp
from hasmm_ppl.data.timing import timed_exactly
from tests.examples import REFERENCE, ROOT

CASES = {case["name"]: case for case in json.loads((REFERENCE / "multistate.json").read_text())}
KEPT = ROOT / "tests" / "formats" / "model-v3-hazards.json"
MIXED = hp.HASMM.load(KEPT)
"""A state of three different hazards, one of constant hazards, and one of the paper's kind."""


class Glimpsed(hp.checks.Design):
    """A design in which transitions are timed exactly for a while."""

    def simulate(self, model, episodes, rng, **options):
        whole, every = super().simulate(model, episodes, rng, **options), np.arange(episodes)
        start = rng.uniform(0, 2, episodes)
        cohort = timed_exactly(whole.cohort, whole.paths, every, start, start + 2)
        return type(whole)(cohort, whole.paths)


def load_case(name):
    """The model and the one-episode cohort of a reference case."""
    model, episode = hp.HASMM.from_dict(CASES[name]["model"]), CASES[name]["episode"]
    rows = {"episode": "a", "time": episode["times"], "grade": np.array(episode["grade"], float)}
    rows |= {key: episode[key] for key in ("known_state", "exact") if any(episode[key])}
    whole = {
        key: [episode[key]] for key in ("end_time", "outcome", "entry_time", "x") if key in episode
    }
    return model, hp.read_cohort(pd.DataFrame(rows), pd.DataFrame({"episode": ["a"], **whole}))
