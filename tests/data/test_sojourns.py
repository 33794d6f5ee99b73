"""The layouts that time transitions exactly. All data are invented, but for the public cohorts."""

import io
import math

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.scores import with_empty_rows
from hasmm_ppl.data.timing import aalen_johansen, is_watched_throughout, watched, windows_of
from tests.cli.running import hasmm
from tests.data.samples import noted, read_text

RIGHT = hp.Cohort(
    episodes=["a", "b", "c", "d"],
    streams=(),
    offsets=[0, 3, 5, 7, 9],
    times=[0, 2, 5, 0, 3, 0, 4, 0, 1],
    values=np.empty((9, 0)),
    known_states=dict(
        enumerate(["well", "ill", "ill", "well", "well", "well", "well", "well", "ill"])
    ),
    exact=[0, 1, 1, 0, 1, 0, 1, 0, 1],
    end_time=[5, 3, 4, 1],
    observed_until=[5, 3, 4, 1],
    outcome=["died", "died", None, None],
)
"""a falls ill and dies, b dies well, c is censored well, and d as it falls ill."""
MSTATE = """id,from,to,trans,Tstart,Tstop,time,status
a,well,ill,1,0,2,2,1
a,well,died,2,0,2,2,0
a,ill,died,3,2,5,3,1
b,well,ill,1,0,3,3,0
b,well,died,2,0,3,3,1
c,well,ill,1,0,4,4,0
c,well,died,2,0,4,4,0
d,well,ill,1,0,1,1,1
d,well,died,2,0,1,1,0
"""
SPELLS = """id,tstart,tstop,known_state,event
a,0,2,well,0
a,2,5,ill,1
b,0,3,well,1
c,0,4,well,0
d,0,1,well,0
d,1,1,ill,0
"""
SURVIVAL = """id,tstart,tstop,istate,event
a,0,2,well,ill
a,2,5,ill,died
b,0,3,well,died
c,0,4,well,censor
d,0,1,well,ill
"""
EVENTS = "id,onset,fell,last,dead\na,2,1,5,1\nb,9,0,3,1\nc,4,0,4,0\nd,1,1,1,0\n"
DATED = """id,start_time,onset,fell,last,dead
a,2020-01-01,2020-01-03,yes,2020-01-06,yes
b,2020-02-01,,no,2020-02-04,yes
c,2020-03-01,,no,2020-03-05,no
d,2020-04-01,2020-04-02,yes,2020-04-02,no
"""
PANEL = "episode,time,s\na,0,well\na,2,ill\na,5,died\nb,0,well\nb,3,died\nc,0,well\nc,4,well\n"
PANEL += "d,0,well\nd,1,ill\n"
DIED = {"outcomes": {1: "died"}}
BY_EVENT = {"events": {"ill": ("onset", "fell"), "died": ("last", "dead")}, "first_state": "well"}
AS_PANEL = {"columns": {"known_state": "s", "outcome": "s"}, "outcomes": {"died": "died"}}
LAYOUTS = {
    "mstate": (MSTATE, {}),
    "renamed": (MSTATE.replace("from,to", "old,new"), {"columns": {"from": "old", "to": "new"}}),
    "other case": (MSTATE.replace("d,well,ill", "d,well,Ill"), {}),
    "spells": (SPELLS, DIED),
    "survival": (SURVIVAL, {}),
    "first state": (SURVIVAL.replace("istate", "note"), {"first_state": "well"}),
    "events": (EVENTS, BY_EVENT),
    "dates": (DATED, BY_EVENT | {"time_unit": "days"}),
    "panel": (PANEL, AS_PANEL | {"exact": True}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_cohort(name):
    text, options = LAYOUTS[name]
    assert read_text(text, **options).equals(RIGHT)
    shuffled = pd.read_csv(io.StringIO(text)).sample(frac=1, random_state=0)
    assert hp.read_cohort(shuffled, **options).select(RIGHT.episodes).equals(RIGHT)


@pytest.mark.parametrize("name", ["mstate", "spells", "events"])
def test_an_episode_can_be_read_alone(name):
    header, *lines = LAYOUTS[name][0].splitlines(keepends=True)
    text = "".join([header, *(line for line in lines if line.startswith("c"))])
    assert read_text(text, **LAYOUTS[name][1]).equals(RIGHT.take([2]))


def test_exact_rows_survive_frames_subsets_and_new_rows():
    assert hp.Cohort.from_frames(*RIGHT.to_frames()).equals(RIGHT)
    assert not RIGHT.equals(RIGHT.replace(exact=()))
    assert RIGHT.take([3, 0]).exact.tolist() == [False, True, False, True, True]
    marked = with_empty_rows(RIGHT.take([0]), {3.0: np.array([0])})
    assert marked.exact[1:].all() and marked.known_states[2] == {"ill"}
    assert watched(marked).entered.tolist() == [0, 2, 2]
    assert watched(RIGHT).following.tolist() == ["ill", "died", "died", None, "ill"]


def test_a_gap_and_a_late_start_are_not_time_in_a_state():
    text = "id,start,stop,known_state,x,event\na,1,2,well,7,0\na,3,4,ill,8,0\na,4,6,well,9,1\n"
    cohort = read_text(text, **DIED)
    assert cohort.entry_time.tolist() == [1, 3] and cohort.outcome == (None, "died")
    assert cohort.times.tolist() == [1, 2, 3, 4, 6] and cohort.exact.tolist() == [0, 1, 0, 1, 1]
    np.testing.assert_array_equal(cohort.column("x"), [7, np.nan, 8, 9, np.nan])


def test_exact_rows_mix_with_visits():
    text = "episode,time,s,exact\na,0,well,\na,1,well,no\na,2,ill,yes\na,3,ill,\na,5,died,yes\n"
    cohort = read_text(text, **AS_PANEL)
    assert cohort.exact.tolist() == [0, 0, 1, 0, 1] and not is_watched_throughout(cohort)
    assert np.transpose(windows_of(cohort)).tolist() == [[0, 1, 2], [0, 3, math.inf]]


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("panel", "a,0,well", "a,0,", "episode a, time 2: .*no single known state.*do not mark"),
        ("panel", "a,2,ill", "a,2,ill|well", "episode a, time 2: .*needs a single known state"),
        ("panel", "a,5,died", "a,2,died", "episode a, time 2 .*'ill' has no length.*--zero-length"),
        ("spells", "a,2,5", "a,2,2", "episode a, time 2 .*'ill' has no length.*--zero-length"),
        ("spells", "a,2,5", "a,1,5", "line 3.*overlap; correct episode a"),
        ("spells", "a,2,5", "a,0,2", "overlap; correct episode a"),
        ("spells", "5,ill", "5,", "line 3.*needs its state"),
        ("mstate", "0,2,2,0", "0,2,2,1", "another row of that sojourn of episode a; keep one"),
        ("mstate", "0,2,2,0", "0,2,2,2", "line 3.*must be 1 or true"),
        ("mstate", "0,2,2,0", "0,2,2,", "line 3.*must say whether"),
        ("mstate", "3,2,5", "3,1,5", "overlap; correct episode a"),
        ("events", "a,2,1", "a,,1", "line 2.*needs a time"),
        ("events", "a,2,1", "a,5,1", "another event ended the episode"),
        ("events", "a,2,1", "a,0,1", "episode a, time 0 .*'well' has no length"),
    ],
)
def test_bad_rows_are_refused_with_their_place(name, old, new, words):
    text, options = LAYOUTS[name]
    with pytest.raises(hp.InputError, match=words):
        read_text(text.replace(old, new, 1), **options)


def test_numeric_event_times_beside_dates_need_their_unit():
    text = "id,start_time,onset,fell,last,dead\na,2020-01-01,2,1,2020-01-06,1\n"
    with pytest.raises(hp.InputError, match="'onset' holds plain numbers.*--time-unit"):
        read_text(text, **BY_EVENT)
    assert read_text(text, **BY_EVENT, time_unit="days").equals(RIGHT.take([0]))


def test_which_events_end_an_episode_is_asked_if_the_table_does_not_show_it():
    text = "id,onset,fell,last,dead\na,2,1,5,0\nb,3,0,3,1\n"
    with pytest.raises(hp.InputError, match="may not end an episode.*--outcomes"):
        read_text(text, **BY_EVENT)
    assert read_text(text, **BY_EVENT, outcomes={"died": "died"}).outcome == (None, "died")
    with pytest.raises(hp.InputError, match="--first-state"):
        read_text(text, events=BY_EVENT["events"])


def test_a_sojourn_of_no_length_can_be_dropped_or_lengthened():
    text = MSTATE.replace("3,2,5,3", "3,2,2,0")
    assert read_text(text, zero_length="drop").equals(RIGHT.take([1, 2, 3]))
    longer = read_text(text, zero_length="lengthen")
    assert longer.times[:3].tolist() == [0, 2, 2.5] and longer.end_time[0] == 2.5
    assert noted(longer, "no length") and longer.take([1, 2, 3]).equals(RIGHT.take([1, 2, 3]))


def test_aalen_johansen_by_hand():
    shares = aalen_johansen(RIGHT, ["well", "ill", "died"], np.array([0, 1, 2.5, 3, 6]))
    right = [[4, 0, 0], [3, 1, 0], [2, 2, 0], [1, 2, 1], [1, 0, 3]]
    assert 4 * shares == pytest.approx(np.array(right))
    assert np.isnan(aalen_johansen(RIGHT.take([2]), ["well"], np.array([5.0]))).all()


def test_start_and_stop_rows_with_a_state_are_sojourns_and_not_snapshots():
    rng = np.random.default_rng(5)
    left, ill, rows = rng.exponential(3, 80), rng.exponential(2, 80) * (rng.random(80) < 0.7), []
    for e, (onset, length) in enumerate(zip(left, ill, strict=True)):
        rows += [(e, 0, onset, "well", int(length == 0))]
        rows += [(e, onset, onset + length, "ill", 1)] * int(length > 0)
    table = pd.DataFrame(rows, columns=["id", "tstart", "tstop", "known_state", "event"])
    cohort = hp.read_cohort(table, **DIED)
    fit = hp.fit(cohort, fixed=["shape", "beta"], seed=1, workers=1)
    assert fit.n_parameters == 3 and fit.model.streams == ()
    means = fit.model.mean_stays().sel(state=["well", "ill"]).values
    assert means == pytest.approx([left.mean(), ill[ill > 0].mean()], rel=2e-3)


def test_a_stored_model_with_the_placeholder_stream_still_scores():
    blank = {"family": "categorical", "streams": ["state_seen"], "levels": ["yes"]}
    bare = hp.fit(RIGHT, fixed=["shape", "beta"], seed=1, workers=1).model
    content = bare.to_dict() | {"streams": ["state_seen"]}
    for state in content["states"][:2]:
        state["emission"] = [blank | {"probabilities": [1]}]
    for cohort in (RIGHT, read_text(MSTATE, streams=["state_seen"])):
        values = hp.log_likelihood(hp.HASMM.from_dict(content), cohort)
        assert values.values == pytest.approx(hp.log_likelihood(bare, RIGHT).values)


def test_the_commands_read_the_layouts_and_remember_how(tmp_path, capsys):
    (tmp_path / "events.csv").write_text(EVENTS)
    (tmp_path / "panel.csv").write_text(PANEL)
    flags = {
        "events.csv": "--events ill=onset:fell,died=last:dead --first-state well",
        "panel.csv": "--exact --columns known_state=s,outcome=s --outcomes died=died --streams=",
    }
    markov = "--moves well:ill,well:died,ill:died --fixed shape,beta"
    for name, reading in flags.items():
        table, model, scores = (tmp_path / each for each in (name, "model.json", "scores.csv"))
        assert hasmm(capsys, f"fit {table} {reading} {markov} --out {model}").status == 0
        assert hp.HASMM.load(model).mean_stays().sel(state="well") == pytest.approx(10 / 3, 0.01)
        assert hasmm(capsys, f"score {model} {table} --horizon 1 --out {scores}").status == 0
        assert pd.read_csv(scores).time.tolist() == RIGHT.times.tolist()


def intensities(fit):
    table = fit.intervals()["estimate"]
    return lambda *moves: [table[f"transition_rate[{move}]"] for move in moves]


@pytest.mark.slow
def test_bos_with_every_row_exact_gives_msms_answer(real_data):
    roles = {"episode": "ptnum", "known_state": "state", "outcome": "state"}
    cohort = hp.read_cohort(real_data / "bos.csv", columns=roles, outcomes={5: "died"}, exact=True)
    fit = hp.fit(cohort, fixed=["shape", "beta"], seed=1, workers=1)
    assert -2 * fit.log_likelihood == pytest.approx(3025.4732, abs=0.002)
    right = [0.0155948, 0.0732883, 0.0644419, 0.0320498]
    assert intensities(fit)("1, 2", "2, 3", "3, 4", "4, died") == pytest.approx(right, rel=0.005)


@pytest.mark.slow
def test_cav_with_no_ending_gives_msms_answer(real_data):
    table, roles = pd.read_csv(real_data / "cav.csv"), {"episode": "PTNUM", "time": "years"}
    cohort = hp.read_cohort(
        table[table.state < 4], columns=roles | {"known_state": "state"}, streams=[]
    )
    moves = {"1": ["2"], "2": ["1", "3"], "3": ["2"]}
    fit = hp.fit(cohort, moves=moves, fixed=["shape", "beta"], seed=1, workers=1)
    assert -2 * fit.log_likelihood == pytest.approx(2222.2478, abs=0.002)
    right = [0.124432, 0.263159, 0.266888, 0.188894]
    assert intensities(fit)("1, 2", "2, 1", "2, 3", "3, 2") == pytest.approx(right, rel=0.005)
    assert fit.model.adverse is None and "risk" not in hp.forward_filter(fit.model, cohort)


@pytest.mark.slow
def test_the_public_cohorts_have_the_transitions_in_their_files(real_data):
    events = {"recovered": ("prtime", "prstat"), "failure": ("rfstime", "rfsstat")}
    ebmt3 = hp.read_cohort(real_data / "ebmt3.csv", events=events, first_state="transplant")
    for cohort, right in (
        (ebmt3, [383, 458, 1169]),
        (hp.read_cohort(real_data / "bosms3.csv"), [103, 29, 68]),
    ):
        seen = pd.DataFrame(watched(cohort)._asdict())
        assert seen.groupby(["state", "following"]).size().tolist() == right
