"""Single held entries and ties, as coordinates."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.learning.quantities import named_quantities
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import random_model

MODEL = random_model(0, covariates=True).replace(
    effects=["initial", "stay", "transitions", "mean", "hazard"], hazard_effect=0.1
)
FIRST, A, B, LAST = MODEL.states
STREAM, TERM = MODEL.streams[0], MODEL.terms[0]


def moved(constraints):
    space = Unconstrained(constraints.apply(MODEL), constraints)
    return named_quantities(space.model(np.random.default_rng(0).normal(size=len(space))))


def test_each_entry_that_intervals_show_can_be_held_alone():
    before, size = named_quantities(MODEL), len(Unconstrained(MODEL))
    names = [name for name in before.index if name.partition("[")[0] in MODEL.declarations]
    assert len(names) > 70
    for name in names:
        space = Unconstrained(MODEL, [name])
        after = named_quantities(space.model(np.cos(np.arange(len(space)))))
        assert len(space) == size - 1 and after[name] == pytest.approx(before[name]), name


def test_entries_are_held_at_the_values_given():
    values = {f"initial[{A}]": 0.7, f"eta[{A}, {LAST}]": -2, f"shape[{B}]": 3}
    np.testing.assert_allclose(moved(Constraints.of(MODEL, values))[[*values]], [*values.values()])


@pytest.mark.parametrize("stream", MODEL.streams)
def test_any_stream_names_the_length_scale_that_all_share(stream):
    tied = [[f"length_scale[{A}, {stream}]", f"length_scale[{B}, {stream}]"]]
    after = moved(Constraints.of(MODEL, {f"length_scale[{LAST}, {stream}]": 3}, tied))
    assert after[f"length_scale[{LAST}]"] == 3
    assert after[f"length_scale[{A}]"] == after[f"length_scale[{B}]"]


def test_ties_keep_apart_the_labels_that_they_leave_out():
    after = moved(Constraints.of(MODEL, tied=["hazard_effect[*]", [f"mean[{A}]", f"mean[{B}]"]]))
    effect = {i: [after[f"hazard_effect[{i}, {j}, {TERM}]"] for j in (FIRST, LAST)] for i in (A, B)}
    assert effect[A] == effect[B] and effect[A][0] != effect[A][1]
    assert after[f"mean[{A}, {STREAM}]"] == after[f"mean[{B}, {STREAM}]"]
    assert after[f"mean[{A}, {STREAM}]"] != after[f"mean[{LAST}, {STREAM}]"]


def test_the_gradient_of_tied_coordinates_matches_differences():
    tied = ["shape", "rate", "covariance", f"beta[*, {LAST}]", "hazard_effect[*, *]"]
    space, rng = Unconstrained(MODEL, Constraints.of(MODEL, tied=tied)), np.random.default_rng(1)
    slope = MODEL.parameters.map(lambda array: rng.normal(size=array.shape))
    slope.length_scale[:, 1:] = 0  # The first serves all streams.
    vector = rng.normal(size=len(space)) / 3

    def value(x):
        return space.parameters(x).flatten() @ slope.flatten()

    steps = 1e-6 * np.eye(len(space))
    differences = [(value(vector + h) - value(vector - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(space.pull_back(vector, slope), differences, atol=1e-6)
    np.testing.assert_allclose(space.vector(space.parameters(vector)), vector, atol=1e-9)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"fixed": [f"mean[{A}, nothing]"]}, "the streams are"),
        ({"fixed": [f"shape[{A}, {B}]"]}, "the labels of shape"),
        ({"fixed": [f"covariance[{A}, {STREAM}]"]}, "fixed as a whole"),
        ({"fixed": ["shape=big"]}, "not a number"),
        ({"tied": [f"shape[{A}]", f"shape[{B}]"]}, "two or more"),
        ({"tied": [["shape", "rate"]]}, "of the same parameter"),
        ({"tied": ["shape", [f"shape[{A}]", f"shape[{B}]"]]}, "overlaps"),
        ({"tied": [f"mean[{A}, *]"]}, "one stream"),
        ({"tied": ["rate"]}, "tie the shapes too"),
    ],
)
def test_what_cannot_be_honoured_is_refused(given, message):
    with pytest.raises(hp.InputError, match=message):
        moved(Constraints.of(MODEL, **given))
