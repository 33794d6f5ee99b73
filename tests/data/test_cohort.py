import pickle

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort, validity
from hasmm_ppl.data.writing import write_table
from tests.data.samples import CLEAN

FULL = CLEAN.replace(
    observed_until=[4, 12, 0],
    known_states={1: {"a", "b"}, 4: "b"},
    covariates={"age": [61.5, np.nan, 80], "site": ["north", None, "south"]},
    notes=["a note"],
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [-1, 1.5, 3.25, 0.5, 12]}, "episode 007, time -1: .* negative"),
        ({"times": [0, 1.5, 3.25, np.nan, 12]}, "episode Zoë, time nan: .* finite"),
        ({"times": [0, 1.5, 1.5, 0.5, 12]}, "episode 007, time 1.5: times must increase"),
        ({"times": [0, 1.5, 3.25, 0.5, 13]}, "episode Zoë, time 13: .* after the end_time, 12"),
        ({"observed_until": [3, 12, 6]}, "episode 007, time 3.25: .* after observed_until"),
        ({"observed_until": [11, 12, 6]}, "episode 007: observed_until is 11"),
        ({"end_time": [10.5, 12, np.inf]}, "episode never seen: end_time is inf"),
        ({"values": np.where(CLEAN.values == 2.1, np.inf, 0)}, "Zoë, time 0.5: 'lactate' is inf"),
        ({"values": np.full((5, 2), -1e200)}, "'heart_rate' is -1e.200"),
        ({"values": np.zeros((5, 3))}, r"values must have shape \(5, 2\)"),
        ({"values": [["high"] * 2] * 5}, "values is not a usable array"),
        ({"offsets": [0, 4, 3, 5]}, "offsets must rise"),
        ({"episodes": ["a", "b", "a"]}, "episode a appears 2 times"),
        ({"streams": ["y", "y"]}, "stream y appears 2 times"),
        ({"outcome": ["died", 2, None]}, "episode Zoë: an outcome is a name or None, not 2"),
        ({"outcome": ["died"]}, "'outcome' needs one value for each of 3"),
        ({"covariates": {"age": [1, 2]}}, "'age' needs one value for each of 3"),
        ({"known_states": {5: {"a"}}}, r"known_states\[5\]"),
        ({"known_states": {0: set()}}, r"known_states\[0\]"),
    ],
)
def test_an_ill_defined_cohort_is_refused_with_its_cause(changes, message):
    with pytest.raises(hp.InputError, match=message):
        CLEAN.replace(**changes)


@pytest.mark.parametrize("limit", ["MAX_STREAMS", "MAX_CELLS", "MAX_OBSERVATIONS_PER_EPISODE"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(validity, limit, 1)
    with pytest.raises(hp.InputError, match="over the limit"):
        CLEAN.replace()


def test_a_cohort_and_its_pickle_cannot_be_changed():
    times = np.array(FULL.times)
    cohort = FULL.replace(times=times)
    times[0] = 1
    copy = pickle.loads(pickle.dumps(cohort))
    assert copy.equals(FULL) and copy.notes == ("a note",)
    for array in (copy.times, copy.values, copy.episodes, copy.covariates["age"]):
        assert not array.flags.writeable
    with pytest.raises(TypeError):
        copy.known_states[0] = frozenset("a")


@pytest.mark.parametrize(
    "changes",
    [
        {"episodes": ["7", "Zoë", "never seen"]},
        {"values": np.nextafter(FULL.values, 0)},
        {"outcome": [None] * 3},
        {"observed_until": [5, 12, 0]},
        {"known_states": {}},
        {"covariates": {"age": [61.5, 1, 80], "site": ["north", None, "south"]}},
    ],
)
def test_equals_sees_every_difference(changes):
    assert not FULL.replace(**changes).equals(FULL)


def test_subsets_carry_everything_along():
    part = FULL.select(["Zoë", "007"])
    assert part.times.tolist() == [0.5, 12, 0, 1.5, 3.25]
    assert dict(part.known_states) == {1: {"b"}, 3: {"a", "b"}}
    assert part.covariates["site"].tolist() == [None, "north"]
    assert part.outcome == (None, "died") and part.rows(-1) == slice(2, 5)
    assert len(FULL.take([])) == 0
    with pytest.raises(hp.InputError, match="no episode 7"):
        FULL.select([7])


def test_choosing_streams_keeps_the_times_until_asked_not_to():
    narrow = FULL.with_streams(["Lactate"])
    assert narrow.streams == ("Lactate",) and narrow.n_observations == 5
    dense = narrow.without_empty_observations()
    assert dense.times.tolist() == [0, 1.5, 0.5, 12] and dense.offsets.tolist() == [0, 2, 4, 4]
    assert set(dense.known_states) == {1, 3} and dense.notes[-1] == "left out 1 empty observation"
    assert FULL.with_streams("heart_rate").without_empty_observations().n_observations == 5


def test_split_is_a_seeded_partition_with_outcomes_in_proportion():
    outcome = ["died"] * 10 + [None] * 90
    episodes = {"episode": range(100), "end_time": 1.0, "outcome": outcome}
    cohort = hp.Cohort.from_frames({"episode": [0], "time": [0], "y": [1]}, episodes)
    chosen = set()
    for seed in range(5):
        part, rest = cohort.split(0.2, seed=seed)
        assert len(part) == 20 and part.outcome.count("died") == 2
        assert sorted([*part.episodes, *rest.episodes]) == list(range(100))
        assert part.equals(cohort.split(0.2, seed=seed)[0])
        chosen.add(tuple(part.episodes))
    assert len(chosen) == 5
    with pytest.raises(hp.InputError, match="leaves a part empty"):
        cohort.split(0.001)


def test_repr_and_summary():
    assert repr(FULL).startswith("Cohort: 3 episodes, 5 observations") and "a note" in repr(FULL)
    summary = FULL.summary()
    assert summary.streams.loc["lactate", ["readings", "missing", "min"]].tolist() == [4, 0.2, -0.4]
    assert summary.outcomes["median"].to_dict() == {"censored": 12, "died": 10.5, "discharged": 6}
    assert summary.episodes.loc["gap", "max"] == 11.5
    assert summary.covariates["missing"].tolist() == [1, 1]
    assert "episodes without observations: 1" in repr(summary) and "a note" in repr(summary)
    assert "never measured: heart_rate, lactate" in repr(FULL.take([2]).summary())


@st.composite
def cohorts(draw):
    words = st.text("ab07 ,;|\"'=+-@.é#", min_size=1, max_size=6).map(str.strip).filter(bool)
    ids = draw(
        st.lists(words.filter(lambda w: w[-2:] != ".0"), min_size=1, max_size=4, unique=True)
    )
    times = [sorted(draw(st.sets(st.floats(0, 1e4), max_size=4))) for _ in ids]
    size = sum(map(len, times))
    cells = st.floats(-1e100, 1e100) | st.just(np.nan)
    values = draw(st.lists(cells, min_size=2 * size, max_size=2 * size))
    until = np.array([max(t, default=0) + draw(st.sampled_from([0, 0.1])) for t in times])
    return hp.Cohort(
        episodes=ids,
        streams=["=y, 1", "value"],
        offsets=np.cumsum([0, *map(len, times)]),
        times=np.concatenate(times),
        values=np.reshape(values, (size, 2)),
        end_time=until + draw(st.sampled_from([0, 1 / 3])),
        outcome=[draw(st.sampled_from([None, "died", "@home"])) for _ in ids],
        observed_until=until,
        known_states={0: {"a", "b"}} if size and draw(st.booleans()) else {},
        covariates={
            "age": [draw(cells) for _ in ids],
            "site": [draw(st.sampled_from(["A", "A-", "-", None])) for _ in ids],
        },
    )


@given(cohorts())
def test_a_round_trip_through_frames_is_exact(cohort):
    assert hp.Cohort.from_frames(*cohort.to_frames()).equals(cohort)


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "parquet"])
@given(cohort=cohorts())
@example(cohort=CLEAN.replace(episodes=["'=", "=", "''-a"]))
def test_a_round_trip_through_files_is_exact(tmp_path_factory, ending, cohort):
    paths = [tmp_path_factory.getbasetemp() / f"{name}.{ending}" for name in ("o", "e")]
    for frame, path in zip(cohort.to_frames(), paths, strict=True):
        write_table(frame, path)
    assert read_cohort(*paths).equals(cohort)
