"""The reference posterior of the general model."""

import dataclasses

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.evidence import evidence_by_episode
from hasmm_ppl.checks.reversible_jump import as_path, log_density, starting_path, target_of
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from validation.features import FEATURES

pytestmark = pytest.mark.slow
pytensor = pytest.importorskip("pytensor")
MODEL, DESIGN = FEATURES["everything"]
COHORT = (
    dataclasses.replace(DESIGN, intervals=0.5, observations=5)
    .simulate(MODEL, 40, np.random.default_rng(1))
    .cohort
)
KINDS = [(o, not np.isnan(a)) for o, a in zip(COHORT.outcome, COHORT.ended_after, strict=True)]
EACH_ENDING = [(None, False), *((o, vague) for o in MODEL.outcomes for vague in (False, True))]


def episode_with(kind):
    return COHORT.take([max(range(40), key=lambda e: (KINDS[e] == kind, COHORT.end_time[e]))])


@pytest.mark.parametrize("kind", EACH_ENDING, ids=str)
def test_the_chain_the_pymc_model_and_the_engine_have_one_density(kind):
    from hasmm_ppl.checks.reference_pymc import complete_data

    assert kind in KINDS
    episode, rng = episode_with(kind), np.random.default_rng(1)
    target = target_of(next(evidence_by_episode(MODEL, episode)), MODEL.allowed)
    stays = [starting_path(target, 15, rng) for _ in range(4)]
    density = [log_density(target, *path) for path in stays]
    state, duration = pytensor.tensor.lvector(), pytensor.tensor.dvector()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        graph = pytensor.function([state, duration], complete_data(target, state, duration))
        np.testing.assert_allclose([graph(*path) for path in stays], density)
    paths = hp.Paths.from_stays(
        [[as_path(target, MODEL.n_states, *path) for path in stays]],
        episodes=episode.episodes,
        states=MODEL.states,
        end_time=episode.end_time,
    )
    engine = complete_log_density(MODEL, bind(MODEL, episode), paths)[0]
    np.testing.assert_allclose(density, engine, rtol=1e-6)


def test_the_sampler_matches_the_reference():
    episode = episode_with(("deteriorated", True))
    reference = checks.reference_posterior(MODEL, episode, draws=400, seed=1)
    checks.assert_matches_reference(hp.sample_paths, MODEL, episode, reference=reference)
