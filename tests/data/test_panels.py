"""Panels that end in their last row, streams of text, and endings known only to an interval."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from tests.cli.running import hasmm
from tests.emissions.test_discrete import graded

PANEL = "id,years,state,dose,w\na,2.5,4,7,2\na,0,1,5,2\na,1,2,6,2\nb,0,1,5,1\nb,3,1,,1\n"
ROLES = {"episode": "id", "time": "years", "outcome": "state"}
KNOWN = ROLES | {"known_state": "state"}
RASH = "episode,time,rash,pulse\na,0,mild,70\na,1,None,71\na,2,NA,75\nb,0,Mild,60\nb,1,mild,61\n"


def read(*texts, **options):
    return hp.read_cohort(*(io.BytesIO(text.encode()) for text in texts), **options)


def panel(text=PANEL, columns=KNOWN, **options):
    return read(text, **{"columns": columns, "outcomes": {4: "died"}} | options)


def test_a_panel_of_known_states_needs_no_stream():
    cohort = panel(streams=[], covariates=["w"])
    assert cohort.outcome == ("died", None) and cohort.end_time.tolist() == [2.5, 3]
    assert cohort.times.tolist() == [0, 1, 0, 3] and cohort.covariates["w"].tolist() == [2, 1]
    assert list(cohort.known_states.values()) == [{"1"}, {"2"}, {"1"}, {"1"}]
    assert panel(PANEL.replace("a,1,2,", "a,1,2.0,"), streams=[], covariates=["w"]).equals(cohort)
    assert cohort.streams == () and hp.Cohort.from_frames(*cohort.to_frames()).equals(cohort)


def test_a_panel_of_grades_keeps_other_readings_at_the_ending():
    cohort = panel(columns=ROLES, streams=["state", "dose"])
    expected = [[1, 5], [2, 6], [np.nan, 7], [1, 5], [1, np.nan]]
    np.testing.assert_array_equal(cohort.values, expected)
    assert cohort.outcome == ("died", None) and not cohort.known_states


def test_a_panel_can_have_its_endings_in_a_column_of_their_own():
    columns, outcomes = ROLES | {"end_time": "years"}, {1: None, 2: None, 4: "died"}
    cohort = panel(columns=columns, outcomes=outcomes, streams=["dose"])
    assert cohort.outcome == ("died", None) and cohort.end_time.tolist() == [2.5, 3]


def test_a_panels_ending_can_follow_the_visit_before():
    columns = KNOWN | {"ended_after": "years"}
    np.testing.assert_array_equal(panel(columns=columns, streams=[]).ended_after, [1, np.nan])
    with pytest.raises(hp.InputError, match="episode a, time 2.5.*after the ended_after"):
        panel(columns=columns, streams=["dose"])
    with pytest.raises(hp.InputError, match="episode c has no earlier row"):
        panel(PANEL + "c,1,4,,1\n", columns=columns, streams=[])


def test_a_doubtful_panel_is_refused():
    with pytest.raises(hp.InputError, match="line 2.*not at the last 'years' of episode a"):
        panel(PANEL + "a,3,1,5,2\n")
    with pytest.raises(hp.InputError, match="has no rows"):
        panel(PANEL.splitlines()[0])
    with pytest.raises(hp.InputError, match="which codes are endings with outcomes"):
        panel(outcomes=None)
    with pytest.raises(hp.InputError, match="if an episode's last row is its ending"):
        panel(columns=ROLES)


@pytest.mark.parametrize("columns", [KNOWN, ROLES, KNOWN | {"ended_after": "years"}])
def test_a_panel_starts_at_each_episodes_first_row(columns):
    table = pd.read_csv(io.StringIO(PANEL))
    by_age = table.assign(years=table.years + np.where(table.id == "a", 60, -7))
    streams = [] if "known_state" in columns else ["state"]
    options = {"columns": columns, "outcomes": {4: "died"}, "streams": streams}
    assert hp.read_cohort(by_age, **options).equals(hp.read_cohort(table, **options))
    later = table.assign(years=table.years + 5)
    assert hp.read_cohort(later.assign(start_time=1), **options).times[0] == 4
    assert hp.read_cohort(later.assign(entry_time=5), **options).times[0] == 5


def test_in_a_last_set_of_states_an_ending_goes_by_its_name():
    for last, states in {
        "1|4": {"1", "died"},
        "1 | died": {"1", "died"},
        "1|2": {"1", "2"},
    }.items():
        cohort = panel(PANEL.replace("b,3,1,", f"b,3,{last},"), streams=[])
        assert cohort.known_states[3] == states and cohort.outcome == ("died", None)
    with pytest.raises(hp.InputError, match="line 6.*a measurement cannot be a set"):
        panel(PANEL.replace("b,3,1,", "b,3,1|4,"), ROLES, streams=["state"])


def test_cav_timed_by_age_is_cav_timed_in_years(real_data):
    options = {"outcomes": {4: "died"}, "streams": []}
    by_age, in_years = (
        hp.read_cohort(
            real_data / "cav.csv", columns=KNOWN | {"episode": "PTNUM", "time": time}, **options
        )
        for time in ("age", "years")
    )
    np.testing.assert_allclose(by_age.times, in_years.times, atol=1e-9)
    np.testing.assert_allclose(by_age.end_time, in_years.end_time, atol=1e-9)


@pytest.mark.slow
def test_bos_whose_first_rows_are_at_month_6_gives_msms_deviance(real_data):
    columns = KNOWN | {"episode": "ptnum", "time": "time"}
    cohort = hp.read_cohort(real_data / "bos.csv", columns=columns, outcomes={5: "died"})
    moves = {"1": ["2", "died"], "2": ["3", "died"], "3": ["4", "died"], "4": ["died"]}
    fit = hp.fit(cohort, moves=moves, endings="instant", fixed=["shape", "beta"], seed=1)
    assert -2 * fit.log_likelihood == pytest.approx(2345.5001, abs=1e-3)


def test_cav_as_it_stands(real_data):
    columns = KNOWN | {"episode": "PTNUM"}
    cohort = hp.read_cohort(
        real_data / "cav.csv", columns=columns, outcomes={4: "died"}, streams=[], covariates=["sex"]
    )
    assert (len(cohort), cohort.outcome.count("died")) == (622, 251)
    assert len(cohort.known_states) == cohort.n_observations == 2846 - 251


def test_text_is_a_stream_once_it_is_named():
    assert read(RASH).streams == ("pulse",)
    cohort = read(RASH, streams=["pulse", "rash"])
    assert cohort.readings("rash").tolist() == ["mild", "None", None, "mild", "mild"]
    assert pickle.loads(pickle.dumps(cohort)).take([1]).with_streams("Rash").levels == {
        "Rash": ("None", "mild")
    }
    assert "levels of rash: mild 3, None 1" in cohort.summary().remarks
    with pytest.raises(hp.InputError, match="'rash' is text"):
        cohort.numbers_of("rash")
    with pytest.raises(hp.InputError, match="position among its 1 levels"):
        cohort.replace(levels={"rash": ("mild",)})


def test_text_in_a_long_table():
    cohort = read("episode,time,stream,value\na,0,rash,mild\na,0,pulse,70\na,1,rash,severe\n")
    assert cohort.readings("rash").tolist() == ["mild", "severe"]
    assert cohort.readings("pulse")[0] == 70


def test_levels_give_the_order_and_refuse_others():
    cohort = read(RASH, levels={"rash": ["none", "mild", "severe"]})
    np.testing.assert_array_equal(cohort.column("rash"), [1, 0, np.nan, 1, 1])
    with pytest.raises(hp.InputError, match="line 3.*episode a 'rash' must be one of mild"):
        read(RASH, levels={"rash": ["mild"]})
    with pytest.raises(hp.InputError, match="not a number.*--levels"):
        read(RASH.replace("None", "2+"), streams=["rash"])


def test_two_words_at_one_time_have_no_mean():
    twice = RASH + "b,1,severe,61\n"
    with pytest.raises(hp.InputError, match="both 'mild' and 'severe'.*to 'first' or 'last'"):
        read(twice, streams=["rash"])
    assert read(twice, streams=["rash"], repeats="last").readings("rash")[-1] == "severe"


def test_ended_after_is_read_unless_it_is_a_covariate():
    episodes = "episode,end_time,outcome,ended_after\na,5,died,3\nb,4,,\n"
    cohort = read(RASH, episodes)
    np.testing.assert_array_equal(cohort.ended_after, [3, np.nan])
    named = {"ended_after": "ended_after"}
    assert hp.Cohort.from_frames(*cohort.to_frames(), columns=named).equals(cohort)
    assert read(RASH, episodes, covariates=["ended_after"]).covariates["ended_after"][0] == 3
    with pytest.raises(hp.InputError, match="if it is the earliest time.*--covariates"):
        read(RASH, episodes.replace(",3", ",30"))


@pytest.mark.slow
def test_the_commands_write_and_read_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    graded().save("model.json")
    assert hasmm(capsys, "simulate model.json --episodes 4 --seed 1 --out .").status == 0
    assert hasmm(capsys, "score model.json observations.csv episodes.csv --out r.csv").status == 0
    cohort = hp.simulate(graded(), 4, seed=1).cohort
    scores = hp.read_cohort("r.csv", streams=["risk", "died"])
    expected = hp.forward_filter(graded(), cohort, horizon=1).state_probability.sel(state="died")
    np.testing.assert_allclose(scores.column("died"), expected, atol=1e-4)
    shown = hasmm(capsys, "inspect observations.csv --levels grade=none:mild:severe").out
    assert "levels of grade" in shown
