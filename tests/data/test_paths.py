import numpy as np
import pytest

import hasmm_ppl as hp

STAYS = [
    [([0, 1, 2], [1, 1e-300, 3]), ([2], [4])],
    [([1, 0], [2, 5]), ([0, 1], [6, 1])],
]
NAMES = {"episodes": ["a", "b"], "states": ["x", "y", "z"], "end_time": [4, 7]}
PATHS = hp.Paths.from_stays(STAYS, **NAMES)


def test_counts_and_entries():
    assert PATHS.n_stays.tolist() == [[3, 1], [2, 2]]
    assert PATHS.last_entry.tolist() == [[1, 0], [2, 6]]
    assert repr(PATHS) == "Paths: 2 episodes, 2 draws each, 2.00 sojourns per path"


def test_a_stay_holds_its_start_and_the_last_one_also_the_end():
    assert PATHS.state_at([0, 1, 4]).tolist() == [[[0, 2, 2], [2, 2, 2]], [[1, 1, 0], [0, 0, 0]]]
    assert PATHS.state_at([[0.5], [7]])[..., 0].tolist() == [[0, 2], [0, 1]]
    with pytest.raises(hp.InputError, match="before time 0"):
        PATHS.state_at(-1)


def test_the_frame_keeps_a_stay_too_short_for_its_start_and_end_to_differ():
    frame = PATHS.to_frame()
    assert frame.iloc[1].tolist() == ["a", 0, "y", 1, 1, 1e-300]
    assert frame.iloc[-1].tolist() == ["b", 1, "y", 6, 7, 1]
    np.testing.assert_allclose(frame.end - frame.start, frame.duration, atol=1e-12)


@pytest.mark.parametrize("second", [STAYS[1][:1], [([], []), ([0], [7])], [([0], [1, 6])] * 2])
def test_malformed_stays_are_refused(second):
    with pytest.raises(hp.InputError, match="needs"):
        hp.Paths.from_stays([STAYS[0], second], **NAMES)


@pytest.mark.parametrize(
    "path", [(["x", "y"], [1, 6]), ([1.5, 5.5], [0, 1]), [(0, 1), (1, 2), (2, 4)], None]
)
def test_a_path_in_another_form_is_refused_with_an_example(path):
    with pytest.raises(hp.InputError, match=r"form \(state indices, durations\), such as"):
        hp.Paths.from_stays([STAYS[0], [path] * 2], **NAMES)
