"""The public functions that read a cohort."""

from functools import partial
from typing import Any, Unpack

from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.options.reading import ReadOptions, checked


def read_cohort(observations: Any, episodes: Any = None, **options: Unpack[ReadOptions]) -> Cohort:
    """Read a cohort from files or data frames.

    Files can be delimited text, Parquet or .xlsx, and they can be compressed.

    Parameters
    ----------
    observations : path or data frame
        A wide table (episode, time and a column for each stream) or a long one (episode, time,
        stream, value). Either can have a known_state column. Start and stop rows, mstate's rows,
        MEDS events and the files of the PhysioNet 2012 and 2019 challenges are also recognised. For
        a panel whose last row is the ending, name its column of states as the outcome too.
    episodes : path or data frame, optional
        A table with the columns episode, end_time and outcome (empty if censored), and optionally
        start_time, entry_time, ended_after, observed_until and covariates. These columns can be in
        `observations` instead. An episode with no end_time is censored at its last observation.
    **options
        Those of `hasmm_ppl.data.ReadOptions`, such as `columns`, `streams` and `outcomes`.

    Returns
    -------
    Cohort
        Its `notes` say what was assumed, changed or left out.

    Raises
    ------
    InputError
        If the source cannot be read, or is ambiguous. The message names the option to set.

    Warns
    -----
    ReadingWarning
        If a file is not Unicode, and was read as Windows-1252.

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
    """Read the PhysioNet 2019 challenge on sepsis, from a folder or an archive of .psv files.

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
    from hasmm_ppl.data.readers import layouts, physionet

    return layouts.read_any(source, None, checked(options), physionet.from_2019)


def read_physionet_2012(
    source: Any, *, sets: str | None = None, **options: Unpack[ReadOptions]
) -> Cohort:
    """Read the PhysioNet 2012 challenge on in-hospital death, from a folder or an archive.

    Time is in hours, and measurements stop at 48. A stay ends in "died" after its Survival or in
    "survived" after its Length_of_stay, but not before 48 hours. If the length is unknown, the
    ending is interval-censored, from 48 hours to the Survival or else to 180 days. The covariates
    are Age, Gender, Height, ICUType (categorical), Weight, SAPS-I, SOFA and set.

    Parameters
    ----------
    source : str or os.PathLike
    sets : str, optional
        The sets to read, such as "a" or "ab". By default, all that are present.
    **options
        Those of `ReadOptions`.

    Raises
    ------
    InputError
        If the source holds no such files, they cannot be read, or a set is not there.
    """
    from hasmm_ppl.data.readers import layouts, physionet

    return layouts.read_any(source, None, checked(options), partial(physionet.from_2012, sets=sets))
