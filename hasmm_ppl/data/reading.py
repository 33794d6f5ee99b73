"""`read_cohort`: one way in for every kind of source."""

from functools import partial
from typing import Any, Unpack

from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.options.reading import ReadOptions, checked


def read_cohort(observations: Any, episodes: Any = None, **options: Unpack[ReadOptions]) -> Cohort:
    """Read a cohort from files or data frames.

    Files can be delimited text, Parquet or .xlsx, and compressed.

    Parameters
    ----------
    observations : path or data frame
        Wide (episode, time, a column per stream) or long (episode, time, stream, value), and can
        have a known_state column. Start and stop rows, MEDS events, and a PhysioNet 2012 or 2019
        folder or archive are recognised too. For a panel whose last row is the ending, name its
        column of states as the outcome too.
    episodes : path or data frame, optional
        Has episode, end_time, outcome (empty if censored) and optionally start_time, entry_time,
        ended_after, observed_until and covariates. These columns can instead repeat on the rows of
        `observations`. An episode with no end_time is censored at its last observation.
    **options
        Those of `hasmm_ppl.data.ReadOptions`, such as `columns`, `streams` and `outcomes`.

    Returns
    -------
    Cohort
        Its `notes` say what was assumed, changed or left out.

    Raises
    ------
    InputError
        If the source cannot be read, or could mean two things. The message names the option that
        settles it.

    Warns
    -----
    ReadingWarning
        If a file's encoding was guessed.

    Examples
    --------
    >>> import pandas as pd
    >>> import hasmm_ppl as hp
    >>> visits = pd.DataFrame({"id": 1, "day": [0, 190], "bili": [14, 21], "end": 400, "status": 1})
    >>> roles = {"episode": "id", "time": "day", "end_time": "end", "outcome": "status"}
    >>> cohort = hp.read_cohort(visits, columns=roles, outcomes={0: None, 1: "died"})
    >>> cohort.streams, cohort.outcome
    (('bili',), ('died',))
    """
    return Cohort.from_frames(observations, episodes, **options)


def read_physionet_2019(source: Any, **options: Unpack[ReadOptions]) -> Cohort:
    """The sepsis task, from a folder or an archive of the 2019 challenge's .psv files.

    Time is ICULOS, in hours. A stay ends in "sepsis" at onset, six hours after its first positive
    label, or else in "no_sepsis" at its last hour. Stays labelled positive from their first row are
    left out. An observation is an hour before the end at which one of `streams` (by default
    `SEPSIS_STREAMS`) was measured. The covariates are Age, Gender, Unit1, Unit2, HospAdmTime and
    hospital.

    Parameters
    ----------
    source : str or os.PathLike
    **options
        Those of `ReadOptions`.

    Raises
    ------
    InputError
        If the source holds no such files, or they cannot be read.

    References
    ----------
    Reyna et al. (2020), Critical Care Medicine 48, 210-217.
    """
    from hasmm_ppl.data.readers import opening, physionet

    return physionet.read_challenge(physionet.from_2019, opening.Source(source), checked(options))


def read_physionet_2012(
    source: Any, *, sets: str | None = None, **options: Unpack[ReadOptions]
) -> Cohort:
    """In-hospital death, from a folder or an archive of the 2012 challenge's files.

    Time is in hours, and measuring stops at 48. A stay ends in "died" after its Survival or in
    "survived" after its Length_of_stay, or at 48 hours if that is earlier or unknown. The
    covariates are Age, Gender, Height, ICUType (a category), Weight, SAPS-I, SOFA and set.

    Parameters
    ----------
    source : str or os.PathLike
    sets : str, optional
        Which to read, as in "a" or "ab". By default, all that are there.
    **options
        Those of `ReadOptions`.

    Raises
    ------
    InputError
        If the source holds no such files, they cannot be read, or a set is not there.
    """
    from hasmm_ppl.data.readers import opening, physionet

    challenge = partial(physionet.from_2012, sets=sets)
    return physionet.read_challenge(challenge, opening.Source(source), checked(options))
