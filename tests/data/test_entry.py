"""Delayed entry, and start and stop rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort
from tests.data.samples import CLEAN, noted, read_text

pytestmark = pytest.mark.filterwarnings("error::hasmm_ppl.data.ReadingWarning")
LATE = CLEAN.replace(entry_time=[0, 0.5, 3])
ROWS = "1,0,1,0,5\n1,1,16,1,6\n2,0,6,0,4\n"
SPELLS = "id,start,stop,event,x\n" + ROWS
NAMED = {"episode": "who", "time": "from", "end_time": "to", "outcome": "dead"}


def test_entry_times_stay_with_their_episodes():
    assert CLEAN.entry_time.tolist() == [0, 0, 0] and not LATE.equals(CLEAN)
    assert LATE.take([2, 1]).entry_time.tolist() == [3, 0.5]
    assert pickle.loads(pickle.dumps(LATE)).equals(LATE)
    assert read_cohort(*LATE.to_frames()).equals(LATE)
    assert "entry_time" not in CLEAN.to_frames()[1]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ([0, 0, 7], "episode never seen: entry_time is 7"),
        ([0, 0, -1], "episode never seen: entry_time is -1"),
        ([0, 1, 0], "episode Zoë, time 0.5.* before the entry_time"),
    ],
)
def test_an_impossible_entry_names_its_episode(entry, message):
    with pytest.raises(hp.InputError, match=message):
        CLEAN.replace(entry_time=entry)
    observations, episodes = CLEAN.to_frames()
    with pytest.raises(hp.InputError, match=message):
        read_cohort(observations, episodes.assign(enrol=entry), columns={"entry_time": "enrol"})


def test_a_covariate_called_entry_time_keeps_its_meaning():
    observations, episodes = LATE.to_frames()
    named = read_cohort(observations, episodes, covariates=["entry_time"])
    assert named.equals(CLEAN.replace(covariates={"entry_time": LATE.entry_time}))
    for cells in ([14, 9, 22], ["night", "day", "day"]):
        table = episodes.assign(entry_time=cells)
        with pytest.raises(hp.InputError, match="if it is a delayed entry.*--covariates"):
            read_cohort(observations, table)
        cohort = read_cohort(observations, table, columns={"entry_time": None})
        assert cohort.equals(CLEAN.replace(covariates={"entry_time": cells}))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (SPELLS, None),
        (SPELLS, {"episode": "id"}),
        (SPELLS, {"episode": "id", "time": "start"}),
        (SPELLS, {"episode": "id", "start_time": "start", "end_time": "stop"}),
        (SPELLS, {"episode": "id", "time": "start", "end_time": "stop", "outcome": "event"}),
        ("episode,tstart,tstop,status,x\n1,1,16,1,6\n2,0,6,0,4\n1,0,1,0,5\n", None),
        ("who,from,to,dead,x\n" + ROWS, NAMED),
        (SPELLS.replace("1,0,1,0", "1,0,1,1"), None),
    ],
)
def test_start_and_stop_rows(text, columns):
    cohort = read_text(text, columns=columns)
    assert cohort.times.tolist() == [0, 1, 0] and cohort.values.tolist() == [[5], [6], [4]]
    assert cohort.end_time.tolist() == [16, 6] and cohort.outcome == ("1", None)
    assert not cohort.entry_time.any() and noted(cohort, "start and stop rows")


def test_a_first_start_above_0_is_a_delayed_entry():
    cohort = read_text(SPELLS + "3,2,4,0,1\n3,4,9,2,1\n", outcomes={1: "died", 2: "home"})
    assert cohort.entry_time.tolist() == [0, 0, 2] and cohort.outcome == ("died", None, "home")


def test_start_and_stop_dates_count_from_the_start_time():
    days = pd.to_datetime(["2021-03-03", "2021-03-05", "2021-03-09"])
    rows = {"id": 1, "start": days[:2], "stop": days[1:], "event": [False, True], "x": [1, 2]}
    episodes = {"id": [1], "start_time": pd.to_datetime(["2021-03-01"])}
    cohort = read_cohort(rows, episodes, time_unit="days", columns={"episode": "id"})
    assert (cohort.entry_time[0], *cohort.times, cohort.end_time[0]) == (2, 2, 4, 8)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("2,5,8,0,1\n", "line 5: column 'start' holds '5', which is before the stop"),
        ("2,9,8,0,1\n", "line 5: column 'stop' holds '8', but a row must stop"),
        ("1,16,20,0,1\n", "line 3: column 'event' .* an event ends an episode"),
    ],
)
def test_rows_that_do_not_make_one_episode_are_refused(more, message):
    with pytest.raises(hp.InputError, match=message):
        read_text(SPELLS + more)


@pytest.mark.parametrize("dated", [False, True])
def test_a_gap_between_rows_is_not_time_at_risk(dated):
    spells = [("a", 0, 1, 0), ("a", 5, 6, 0), ("a", 6, 8, 0), ("a", 20, 21, 1), ("b", 0, 3, 0)]
    rows = pd.DataFrame(spells, columns=["id", "start", "stop", "event"]).assign(x=[5, 3, 4, 1, 2])
    for name in ("start", "stop") * dated:
        rows[name] = pd.Timestamp("2021-03-01") + pd.to_timedelta(rows[name], "D")
    cohort = read_cohort(rows[::-1], {"id": ["b", "a"], "age": [50, 70]}, time_unit="days")
    assert cohort.episodes.tolist() == ["b", "a", "a#2", "a#3"]
    assert cohort.entry_time.tolist() == [0, 0, 5, 20] and cohort.end_time.tolist() == [3, 1, 8, 21]
    assert cohort.outcome == (None, None, None, "1") and cohort.offsets.tolist() == [0, 1, 2, 4, 5]
    assert cohort.covariates["age"].tolist() == [50, 70, 70, 70]


def test_rounding_makes_no_gap_and_a_gap_can_hold_the_start():
    rows = {"id": 1, "start": [0, 0.1 + 0.2], "stop": [0.3, 1], "event": [0, 1], "x": [2, 1]}
    assert len(read_cohort(rows)) == 1
    cohort = read_cohort(rows | {"start": [-3, 0.5], "stop": [-1, 1]}, before_start="drop")
    assert (*cohort.entry_time, *cohort.end_time) == (0.5, 1)


@pytest.mark.slow
def test_a_rate_is_the_events_over_the_time_within_the_rows():
    spells = [(e, a, a + 1, int(a > 0), np.sin(e + a)) for e in range(20) for a in (0, 100)]
    cohort = read_cohort(pd.DataFrame(spells, columns=["id", "start", "stop", "event", "x"]))
    markov = {"kernel": "white", "endings": "instant", "fixed": ["shape", "beta"], "seed": 1}
    fit = hp.fit(cohort, 2, options=hp.FitOptions(restarts=1), **markov)
    assert fit.model.mean_stays().values[0] == pytest.approx(2, rel=1e-3)


def test_a_header_without_rows_is_refused():
    with pytest.raises(hp.InputError, match="has no"):
        read_text(SPELLS.removesuffix(ROWS))


def test_an_event_under_another_name_is_asked_for():
    text = SPELLS.replace("event", "died")
    with pytest.raises(
        hp.InputError, match="only id, start, stop, died, x; name it as the outcome"
    ):
        read_text(text)
    assert read_text(text, columns={"outcome": "died"}).outcome == ("1", None)
