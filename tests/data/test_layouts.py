"""Wide, long and single tables, frames, and the rules for awkward rows."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort
from tests.data.samples import CLEAN, EPISODES, OBSERVATIONS, noted, read_text

WIDE, ENDS = (pd.read_csv(io.StringIO(t), dtype={"episode": str}) for t in (OBSERVATIONS, EPISODES))
LONG = WIDE.melt(["episode", "time"], var_name="stream").dropna()
from_frames = hp.Cohort.from_frames


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype("category"),
    "indexed": lambda frame: frame.set_index("episode"),
    "dictionary": lambda frame: frame.to_dict("list"),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "polars": polars,
    "lazy polars": lambda frame: polars(frame).lazy(),
    "polars categories": lambda frame: polars(frame.astype({"episode": "category"})),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("observations", [WIDE, LONG], ids=["wide", "long"])
def test_frames_of_every_kind(kind, observations):
    assert from_frames(FRAMES[kind](observations), FRAMES[kind](ENDS)).equals(CLEAN)


def test_ids_keep_their_type_in_frames_and_are_text_in_files():
    frame = pd.DataFrame({"episode": [10, 2**60 + 1], "time": 0, "y": 1.0})
    assert from_frames(frame).episodes.tolist() == [10, 2**60 + 1]
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        assert read_text(content).episodes.tolist() == ["10", str(2**60 + 1)]
    ids = read_text("episode,time,y\n7,0,1\n007,0,1\nNA,0,1\n7.0,0,1\n").episodes
    assert ids.tolist() == ["7", "007", "NA", "7.0"]
    floats = read_text("episode,time,y\n7.0,0,1\n", "episode,end_time,outcome\n7,1,died\n")
    assert floats.outcome == ("died",)


def test_without_ends_an_episode_is_censored_at_its_last_observation():
    cohort = from_frames(WIDE)
    assert cohort.end_time.tolist() == [3.25, 12] and cohort.outcome == (None, None)
    assert from_frames(WIDE[:1]).end_time.tolist() == [0]
    assert from_frames(WIDE[:0], ENDS).offsets.tolist() == [0, 0, 0, 0]


def test_one_table_with_its_own_names_and_codes():
    single = ENDS.merge(WIDE, how="left").assign(sex="f", remark="fine")
    single["outcome"] = single["outcome"].map({"died": 2, "discharged": 1}).fillna(0)
    single = single.rename(columns={"episode": "ID", "end_time": "futime", "outcome": "status"})
    options = {
        "columns": {"episode": "id", "end_time": "futime", "outcome": "status"},
        "outcomes": {0: None, "1": "discharged", 2: "died"},
        "covariates": ["sex"],
    }
    expected = CLEAN.replace(covariates={"sex": ["f"] * 3})
    assert from_frames(single, **options).equals(expected)
    cohort = read_text(single.to_csv(index=False), **options)
    assert cohort.equals(expected) and noted(cohort, "hold no numbers: remark")
    with pytest.raises(hp.InputError, match="'status' holds 1.0, which outcomes .* does not expl"):
        from_frames(single, **options | {"outcomes": {0: None, 2: "died"}})
    assert from_frames(single, **options | {"outcomes": None}).outcome == ("2", None, "1")


def test_an_outcome_can_stand_on_one_row_and_in_any_case():
    text = "episode,time,y,end_time,outcome\na,0,1,,\na,1,1,5,died\nb,0,1,2,Died\nc,0,1,3,died\n"
    cohort = read_text(text + "d,0,1,4,Censored\ne,7,1,,\n")
    assert cohort.outcome == ("died", "died", "died", None, None)
    assert cohort.end_time.tolist() == [5, 2, 3, 4, 7]
    assert noted(cohort, "took 'Died' for 'died'") and noted(cohort, "1 episode with no end_time")


def test_choosing_streams_from_a_long_table():
    extra = pd.DataFrame({"episode": "007", "time": [5, 6], "stream": "mood", "value": "calm"})
    table = pd.concat([LONG, extra]).replace({"stream": {"lactate": "LACTATE "}})
    cohort = from_frames(table, ENDS, streams=["heart_rate", "lactate", "ph"])
    assert cohort.with_streams(CLEAN.streams).equals(CLEAN) and np.isnan(cohort.column("ph")).all()
    assert noted(cohort, "did not use mood") and noted(cohort, "no measurements of ph")
    with pytest.raises(hp.InputError, match="none of the streams; it has heart_rate, lactate"):
        from_frames(LONG, streams=["ph"])


def test_a_stream_in_two_units_is_refused():
    assert not from_frames(LONG.assign(unit=LONG.stream)).notes
    units = ["bpm"] * 4 + ["mmol/L"] * 3 + ["mg/dL"]
    for table, columns in (
        (LONG.assign(unit=units), {}),
        (LONG.assign(scale=units), {"unit": "scale"}),
        (WIDE.assign(lactate_unit=units[3:]).replace("bpm", "mmol/L"), {}),
    ):
        with pytest.raises(hp.InputError, match="'lactate' mix the units mmol/L, mg/dL.*--columns"):
            from_frames(table, ENDS, columns=columns)
        assert from_frames(table, ENDS, columns={"unit": None}).equals(CLEAN)


def test_in_a_long_table_one_stream_settles_the_decimal_mark_of_another():
    text = "episode\ttime\tstream\tvalue\na\t0\tph\t7,4\na\t0\tplatelets\t1.234\n"
    assert read_text(text).values.tolist() == [[7.4, 1234]]


def test_known_states_are_sets_and_rows_at_one_time_narrow_them():
    text = "episode,time,y,stage\na,0,1,well | ill\na,1,,well|ill\na,1,2,ill|dead\na,2,3,NA\n"
    cohort = read_text(text, columns={"known_state": "stage"})
    assert dict(cohort.known_states) == {0: {"well", "ill"}, 1: {"ill"}}
    for states in ([{"a", "b"}, None], [["a", "b"], None]):
        assert dict(from_frames(WIDE[:2].assign(known_state=states)).known_states) == {
            0: {"a", "b"}
        }
    with pytest.raises(hp.InputError, match="episode a, time 1 .* contradict each other"):
        read_text(text + "a,1,2,well\n", columns={"known_state": "stage"})


def test_covariates_are_numbers_or_text():
    observations = "episode,time,y\na,0,1\n"
    episodes = "episode,age,zip,unit,old\na,61.5,012,1,70\nb,999,345,2,80\nc,NA,.,2,over 89\n"
    cohort = read_text(observations, episodes, missing={"age": 999}, categories=["unit"])
    np.testing.assert_array_equal(cohort.covariates["age"], [61.5, np.nan, np.nan])
    assert cohort.covariates["zip"].tolist() == ["012", "345", None]
    assert cohort.covariates["unit"].tolist() == ["1", "2", "2"]
    assert noted(cohort, "read 'old' as categories, since it holds 'over 89'")
    with pytest.raises(hp.InputError, match="line 4: column 'old' holds 'over 89'.*--categories"):
        read_text(observations, episodes, covariates=["old"])


def test_a_covariate_with_spreadsheet_exponents_is_numeric():
    cohort = read_text("episode,time,y\na,0,1\n", "episode,dose\na,1.5E+02\nb,2.5E-01\n")
    assert cohort.covariates["dose"].tolist() == [150, 0.25]


def test_declared_codes_and_implausible_values_become_missing_with_a_note():
    text = "episode,time,ph,sbp\na,0,-1.0,0\na,1,735,999\na,2,0,120\n"
    cohort = read_text(text, missing={"*": [-1, "999"], "SBP": [0]}, plausible={"ph": (None, 8)})
    np.testing.assert_array_equal(cohort.values, [[np.nan] * 2, [np.nan] * 2, [0, 120]])
    assert noted(cohort, "sbp: read 0, 999 as missing, 2 times")
    assert noted(cohort, "ph: read 1 value outside -inf to 8 as missing")


@pytest.mark.parametrize(
    "rule", ["mean", *(pytest.param(r, marks=pytest.mark.slow) for r in ("first", "last"))]
)
@given(st.lists(st.tuples(*[st.integers(0, 2)] * 3, st.integers(0, 3)), min_size=1, max_size=40))
def test_repeated_measurements_are_merged_as_pandas_would(rule, rows):
    long = pd.DataFrame(rows, columns=["episode", "time", "stream", "value"])
    expected = long.groupby(["episode", "time", "stream"])["value"].agg(rule).unstack()
    cohort = from_frames(long, repeats=rule)
    found = cohort.to_frames()[0].set_index(["episode", "time"]).sort_index().sort_index(axis=1)
    np.testing.assert_allclose(found, expected)
    disputed = (long.groupby(["episode", "time", "stream"])["value"].nunique() > 1).any()
    assert noted(cohort, f"took the {rule} of different measurements") == disputed


def test_refusing_repeats_still_lets_copies_and_complementary_rows_through():
    text = "episode,time,x,y\na,1,0.1,\na,1,0.1,2\na,1,0.1,\n"
    for rule in ("refuse", "mean"):
        assert read_text(text, repeats=rule).values.tolist() == [[0.1, 2]]
    with pytest.raises(hp.InputError, match=r"episode a, time 1 \(.*line 5\): 'y' is both 2 and 3"):
        read_text(text + "a,1,,3\n", repeats="refuse")


@pytest.mark.parametrize("column", ["end_time", "observed_until"])
def test_observations_after_the_end(column):
    ends = ENDS.assign(observed_until=99.0).assign(**{column: [2, 12, 6]})
    with pytest.raises(hp.InputError, match=f"007, time 3.25 .* after the {column}.*--after-end"):
        from_frames(WIDE, ends)
    dropped, extended = (from_frames(WIDE, ends, after_end=rule) for rule in ("drop", "extend"))
    assert dropped.times.tolist() == [0, 1.5, 0.5, 12] and getattr(dropped, column)[0] == 2
    assert extended.n_observations == 5 and getattr(extended, column)[0] == 3.25
    assert noted(dropped, "left out 1 row of 1 episode") and noted(extended, f"moved the {column}")


def test_observations_before_the_start():
    ends = ENDS.assign(start_time=[1, 0, 2])
    with pytest.raises(hp.InputError, match="episode 007, time -1 .* negative.*--before-start"):
        from_frames(WIDE, ends)
    cohort = from_frames(WIDE, ends, before_start="drop")
    assert cohort.times.tolist() == [0.5, 2.25, 0.5, 12] and cohort.end_time.tolist() == [
        9.5,
        12,
        4,
    ]


@pytest.mark.parametrize(
    ("observations", "episodes", "options", "message"),
    [
        (WIDE, ENDS[1:], {}, "'007', an episode that is not in the episodes"),
        (WIDE, pd.concat([ENDS, ENDS[:1]]), {}, "'007', an episode that is listed 2 times"),
        (WIDE, ENDS.assign(end_time=[np.nan, 12, 6]), {}, "007 has the outcome 'died' but no end"),
        (WIDE, ENDS.assign(end_time=[11, 12, -6]), {}, "never seen: end_time is negative"),
        (WIDE, ENDS.rename(columns={"outcome": "status"}), {}, "no column 'outcome'"),
        (WIDE, ENDS.drop(columns="end_time"), {}, "no column 'end_time'"),
        (
            WIDE.assign(end_time=WIDE.time + 20, outcome=None),
            None,
            {},
            "earlier row of episode 007",
        ),
        (WIDE.assign(time=[0, None, 1, 2, 3]), None, {}, "position 1: .* needs a time"),
        (WIDE.assign(episode=[1, 1, None, 2, 2]), None, {}, "position 2: .* needs its episode"),
        (WIDE.assign(lactate=[1, 2, "high", 4, 5]), None, {}, "'lactate' holds 'high'"),
        (WIDE.assign(lactate=pd.Timestamp(0)), None, {}, "'lactate' is timestamp"),
        (WIDE[["episode", "time"]], None, {}, "no column left to be a stream"),
        (LONG.assign(stream=None), None, {}, "'stream' is empty, beside a value"),
        (WIDE.to_numpy(), None, {}, "must be a data frame or a path, not ndarray"),
        (WIDE, None, {"streams": ["ph"]}, "no column 'ph'.*give it an empty column"),
        (WIDE, None, {"covariates": ["age"]}, "no column 'age'.*needed as a covariate"),
        (WIDE, None, {"columns": {"id": "episode"}}, "'id' is not a role"),
        (WIDE, None, {"episode": "id"}, "no reading option 'episode'; name a column with columns="),
        (WIDE, None, {"columns": {"time": 5}}, "no column '5'"),
        (WIDE, None, {"columns": {"episode": "time"}}, "both the episode and the time"),
        ("", None, {}, "name of a file is empty"),
        (WIDE, None, {"repeats": "median"}, "repeats must be one of"),
        (WIDE, None, {"plausible": {"lactate": 5}}, r"needs \(lowest, highest\)"),
        (WIDE, None, {"plausible": {"ph": (6, 8)}}, "plausible names 'ph'"),
        (WIDE, None, {"missing": {"ph": [0]}}, "missing names 'ph'"),
    ],
)
def test_bad_input_names_its_cause(observations, episodes, options, message):
    with pytest.raises(hp.InputError, match=message):
        read_cohort(observations, episodes, **options)


def test_an_end_typed_as_1e12_costs_the_reader_nothing():
    assert from_frames(WIDE, ENDS.assign(end_time=1e12)).end_time.tolist() == [1e12] * 3
