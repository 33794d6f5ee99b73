"""`read_cohort`: one way in for every kind of source."""

from typing import Any, Unpack

from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import ReadOptions, checked
from hasmm_ppl.errors import InputError


def read_cohort(observations: Any, episodes: Any = None, **options: Unpack[ReadOptions]) -> Cohort:
    """Read a cohort from files or data frames.

    `observations` is wide (episode, time, a column per stream) or long (episode, time, stream,
    value), and can have a known_state column. A MEDS event table, and a PhysioNet 2012 or 2019
    folder or archive, are recognised too. Files can be delimited text, Parquet or .xlsx, and
    compressed.

    `episodes` has episode, end_time, outcome (empty if censored) and optionally start_time,
    observed_until and covariates. These columns can instead repeat on the rows of `observations`.
    An episode with no end_time is censored at its last observation.

    The options are described in `ReadOptions`. The cohort's `notes` say what was assumed, changed
    or left out.

        read_cohort("visits.csv", streams=["bili", "albumin"], outcomes={0: None, 1: "died"},
                    columns={"episode": "id", "time": "day", "end_time": "futime"})
    """
    # Arrow is imported here, so that code which is handed a cohort never loads it.
    from hasmm_ppl.data.readers import meds, opening, physionet
    from hasmm_ppl.data.readers.assembly import assemble
    from hasmm_ppl.data.readers.roles import column_name
    from hasmm_ppl.data.readers.sources import read_files, source_name

    options = checked(options)
    required = [column_name("episode", options), column_name("time", options)]
    if opening.is_file(observations):
        name, files = source_name(observations), read_files(observations)
        if not options.get("columns") and (challenge := physionet.recognise(files)):
            if episodes is not None:
                raise InputError(f"{name} is PhysioNet data, which holds its own episodes")
            return challenge(name, files, options)
        table = meds.event_table(name, files, options)
        if table is None:
            table = opening.parse_table(name, files, required, options)
        del files
    else:
        table = opening.open_table(observations, required, options, name="the observations")
    is_meds = meds.is_events(table.names, options)
    if episodes is not None:
        episodes = opening.open_table(
            episodes,
            [meds.SUBJECT] if is_meds else required[:1],
            options,
            name="the episodes",
            telling=column_name("end_time", options),
        )
    return (meds.read_events if is_meds else assemble)(table, episodes, options)


def read_physionet_2019(source: Any, **options: Unpack[ReadOptions]) -> Cohort:
    """The sepsis task, from a folder or an archive of the 2019 challenge's .psv files.

    Time is ICULOS, in hours. A stay ends in "sepsis" at onset, six hours after its first positive
    label, or else in "no_sepsis" at its last hour. Stays labelled positive from their first row are
    left out. An observation is an hour before the end at which one of `streams` (by default
    `SEPSIS_STREAMS`) was measured. The covariates are Age, Gender, Unit1, Unit2, HospAdmTime and
    hospital.
    """
    from hasmm_ppl.data.readers import physionet, sources

    files = sources.read_files(source)
    return physionet.read_2019(sources.source_name(source), files, checked(options))


def read_physionet_2012(
    source: Any, *, sets: str | None = None, **options: Unpack[ReadOptions]
) -> Cohort:
    """In-hospital death, from a folder or an archive of the 2012 challenge's files.

    `sets` chooses among them, as in "a" or "ab". Time is in hours, and measuring stops at 48. A
    stay ends in "died" or "survived" after its Length_of_stay, or at 48 hours if that is earlier
    or unknown. The covariates are Age, Gender, Height, ICUType, Weight, SAPS-I, SOFA and set.
    """
    from hasmm_ppl.data.readers import physionet, sources

    files = sources.read_files(source)
    return physionet.read_2012(sources.source_name(source), files, checked(options), sets)
