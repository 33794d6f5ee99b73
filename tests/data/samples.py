"""One small cohort, written out by hand, that every file form must reproduce."""

from io import BytesIO

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort

OBSERVATIONS = """\
episode,time,heart_rate,lactate
007,0,88,1.25
007,1.5,,0.9
007,3.25,91.5,
Zoë,0.5,72,2.1
Zoë,12,1075.5,-0.4
"""
EPISODES = """\
episode,end_time,outcome
007,10.5,died
Zoë,12,
never seen,6,discharged
"""
CLEAN = hp.Cohort(
    episodes=["007", "Zoë", "never seen"],
    streams=["heart_rate", "lactate"],
    offsets=[0, 3, 5, 5],
    times=[0, 1.5, 3.25, 0.5, 12],
    values=[[88, 1.25], [np.nan, 0.9], [91.5, np.nan], [72, 2.1], [1075.5, -0.4]],
    end_time=[10.5, 12, 6],
    outcome=["died", None, "discharged"],
    observed_until=[10.5, 12, 6],
)


def read_text(observations, episodes=None, **options):
    """Read text or bytes as if they were the content of files."""

    def as_file(content):
        return BytesIO(content.encode() if isinstance(content, str) else content)

    return read_cohort(as_file(observations), episodes and as_file(episodes), **options)


def noted(cohort, words):
    return any(words in note for note in cohort.notes)
