"""The sequential test between two multi-task Gaussian processes, one for each kind of ending."""

from dataclasses import dataclass

import numpy as np

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.scores import check_both_kinds, episode_targets
from hasmm_ppl.exact.emissions import Emissions
from hasmm_ppl.learning import Specification
from hasmm_ppl.learning.mcem import maximise_on_paths
from hasmm_ppl.learning.specification import blank_model
from hasmm_ppl.prognosis.scorer import Scorer

_NEGLIGIBLE = 1e-12
_OUTCOMES = ("other", "adverse")


@dataclass(kw_only=True, repr=False, eq=False)
class GaussianProcessTest(Scorer):
    """The log-likelihood ratio of the data so far, adverse against other.

    Each process has a free-form covariance between streams, and is fitted by maximum likelihood.
    The pair is kept as `model_`: a HASMM with no transient state.

    Parameters
    ----------
    adverse : str
        The outcome that the scores warn of.
    kernel : str
        The name of both processes' kernel.
    log : tuple of str
        Streams to take logarithms of.
    clip : float
        The tail probability to clip from every stream.
    max_episodes : int
        Episodes of each kind beyond this are sampled.
    iterations : int
        The most steps of the optimiser.
    seed : int
    """

    adverse: str
    kernel: str = "matern12"
    log: tuple[str, ...] = ()
    clip: float | None = 0.002
    max_episodes: int = 500
    iterations: int = 30
    seed: int = 0

    def _learn(self, cohort: Cohort) -> None:
        rng, ending = generator(self.seed), episode_targets(cohort, self.adverse)
        ending[(np.diff(cohort.offsets) == 0) | (cohort.end_time == 0)] = np.nan
        check_both_kinds(ending)
        most = check_count("max_episodes", self.max_episodes)
        kinds = [rng.permutation(np.flatnonzero(ending == kind))[:most] for kind in (0, 1)]
        state = np.repeat([0, 1], [len(chosen) for chosen in kinds])
        sample = cohort.take(np.concatenate(kinds))
        sample = sample.replace(outcome=[_OUTCOMES[i] for i in state], known_states={})
        asked = Specification(
            2, adverse="adverse", kernel=self.kernel, log=self.log, clip=self.clip
        )
        start, records = blank_model(sample, asked)
        paths = Paths.from_stays(
            [[([i], [end])] for i, end in zip(state, sample.end_time, strict=True)],
            episodes=sample.episodes,
            states=start.states,
            end_time=sample.end_time,
        )
        self.model_ = maximise_on_paths(
            start,
            records,
            paths,
            np.ones((len(sample), 1)),
            fixed=("initial", "shape", "rate"),
            steps=check_count("iterations", self.iterations),
        )

    def _risk(self, cohort: Cohort) -> Floats:
        records = bind(self.model_, cohort.replace(known_states={}), outcomes=False)
        ratio = np.zeros(cohort.n_observations)
        for e in range(len(cohort)):
            own = records.take([e])
            # Every row is conditioned on all before it, as far as the kernel remembers them.
            emissions = Emissions(self.model_, self.model_.parameters, own)
            depth = emissions.depth(_NEGLIGIBLE)
            table = emissions.evidence(depth).table
            other, adverse = np.take_along_axis(table, depth[..., None], axis=2)[..., 0]
            ratio[cohort.rows(e)] = np.cumsum(adverse - other)
        return ratio
