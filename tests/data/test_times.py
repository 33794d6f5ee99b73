import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from tests.data.samples import noted, read_text

STAMPS = pd.to_datetime(["2021-03-04 00:00", "2021-03-04 13:30", "2021-03-14 00:00"])
HOURS = [0, 13.5, 240]


def read_times(cells, **options):
    return read_text("episode\ttime\ty\n" + "".join(f"a\t{c}\t1\n" for c in cells), **options)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S+05:30",
        "%Y-%m-%d %H:%M:%S UTC",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y, %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%y %H:%M",
        "%d %B %Y %H:%M",
        "%b %d, %Y %H:%M",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_dates_in_common_spellings(pattern):
    cohort = read_times(STAMPS.strftime(pattern))
    assert cohort.times.tolist() == HOURS and cohort.time_unit == "hours"
    assert noted(cohort, "starts at its first observation")


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        STAMPS.as_unit("s"),
        STAMPS.as_unit("ns").tz_localize("Asia/Tokyo"),
        STAMPS - STAMPS[0],
        pd.Series(STAMPS.to_pydatetime(), dtype=object),
        pd.Series([STAMPS[0].tz_localize("UTC"), *STAMPS[1:].tz_localize("UTC").tz_convert("CET")]),
    ],
)
def test_dates_and_durations_in_frames(times):
    frame = pd.DataFrame({"episode": "a", "time": times, "y": 1})
    assert hp.Cohort.from_frames(frame).times.tolist() == HOURS
    assert hp.Cohort.from_frames(frame, time_unit="d").times.tolist() == [0, 0.5625, 10]


@pytest.mark.parametrize(
    ("cells", "message", "options", "last"),
    [
        (["03/04/2021", "04/04/2021"], "ambiguous.*--date-order", {"date_order": "dmy"}, 24),
        (["03/04/2021", "04/04/2021"], "--date-order", {"date_order": "mdy"}, 31 * 24),
        (["21/04/03", "21/04/13"], "--date-order", {"date_order": "ymd"}, 240),
        (["00:07", "47:30"], "time of day.*--time-format", {"time_format": "elapsed"}, 47.5),
        (range(20210301, 20210305), "could be dates.*%Y%m%d", {"time_format": "%Y%m%d"}, 72),
        (np.arange(4) / 3 + 44259, "could be dates.*excel", {"time_format": "excel"}, 24),
        (np.arange(4) * 1200 + 1.6e9, "could be dates.*unix", {"time_format": "unix"}, 1),
        (range(40000, 40004), "'number'", {"time_format": "number"}, 40003),
        (["2021 day 1", "2021 day 3"], "--time-format", {"time_format": "%Y day %j"}, 48),
        (["2021-06-01 12:00Z", "2021-06-01 15:00"], "--time-zone", {"time_zone": "CET"}, 1),
    ],
)
def test_ambiguous_times_name_the_option_that_settles_them(cells, message, options, last):
    with pytest.raises(hp.InputError, match=message):
        read_times(cells)
    assert read_times(cells, **options).times[-1] == last


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/04/2021", "04/13/2021"], {}, "mix two orders"),
        (["03/04/2021", "04/13/2021"], {"date_order": "dmy"}, "line 3.* not a readable date"),
        (["2021-02-28", "2021-02-30"], {}, "line 3.* not a readable date"),
        (["2021-02-28", "2021-03-01 10:00 EST"], {}, "line 3.* not a readable date"),
        (["2021-02-28", "5"], {}, "line 3.* not a readable date"),
        (["2021-02-28"], {"time_zone": "Mars/Olympus"}, "time zone 'Mars/Olympus' is unknown"),
        (["2021-02-28"], {"time_unit": "visits"}, "cannot turn dates into 'visits'"),
        (["2021-02-28"], {"time_format": "%Q"}, "time_format '%Q' is not usable"),
        (["2021-03-28 01:30"], {"time_zone": "Europe/London"}, "the clocks of .* skipped"),
    ],
)
def test_unreadable_times_are_refused(cells, options, message):
    with pytest.raises(hp.InputError, match=message):
        read_times(cells, **options)


def test_across_a_clock_change():
    spring = ["2021-03-28 00:00", "2021-03-28 06:00"]
    assert read_times(spring, time_zone="Europe/London").times[-1] == 5
    assert read_times([spring[0] + "+00:00", spring[1] + "+01:00"]).times[-1] == 5
    assert read_times(spring).times[-1] == 6 and noted(read_times(spring), "clock changes")

    autumn = ["2021-10-31 00:00", "2021-10-31 01:30"]
    with pytest.raises(hp.InputError, match="line 3.* happened twice.*--repeated-hour"):
        read_times(autumn, time_zone="Europe/London")
    for zone in ("Europe/London", "Europe/Dublin"):  # Dublin's rules count winter as the shift.
        for rule, hours in (("first", 1.5), ("second", 2.5)):
            assert read_times(autumn, time_zone=zone, repeated_hour=rule).times[-1] == hours


def test_starts_and_ends_as_dates():
    observations = "episode,time,y\na,03/04/2021 12:00,1\n"
    episodes = "episode,start_time,end_time,outcome\na,03/04/2021,13/04/2021,died\n"
    cohort = read_text(observations, episodes, time_unit="days")
    assert (cohort.times[0], cohort.end_time[0], cohort.time_unit) == (0.5, 10, "days")


def test_plain_numbers_beside_dates_need_their_unit():
    observations = "episode,time,y\na,2021-04-03,1\na,2021-04-05,1\n"
    episodes = "episode,end_time,outcome\na,100,died\n"
    with pytest.raises(hp.InputError, match="'end_time' holds plain numbers.*--time-unit"):
        read_text(observations, episodes)
    cohort = read_text(observations, episodes, time_unit="days")
    assert cohort.times.tolist() == [0, 2] and cohort.end_time.tolist() == [100]
    with pytest.raises(hp.InputError, match="start_time must be given as dates"):
        read_text("episode,time,y\na,0,1\n", episodes.replace("100", "2021-04-05"))
