"""The HTML forms of models, cohorts, fits and checks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl import _html, checks
from tests.examples import ROOT, random_model
from tests.html_reading import MARKUP, Parsed, model_named_in_markup


@given(st.text("<>&\"'/=;#!- ab$"))
def test_any_text_comes_back_as_it_went_in(text):
    page = Parsed(_html.tag("p", _html.join([text, None, text], "<"), title=text))
    assert page.text == f"{text}<{text}"
    assert page.elements == [("p", {"title": text} if text else {})]


def test_a_table_rounds_numbers_and_counts_the_rows_left_out():
    rows = [("007", 12345.678), ("8", 0.000123456), ("9", np.nan), ("10", 1)]
    page = Parsed(_html.table(pd.DataFrame(rows, columns=["id", "x"]), most=3))
    assert page.rows[1:] == [["007", "12,346"], ["8", "0.0001235"], ["9", "–"]]
    assert "1 more row" in page.text


def test_a_table_escapes_its_cells_and_headings_and_cuts_none_short():
    cells = [*MARKUP, "long " * 40 + "name"]
    page = Parsed(_html.table(pd.DataFrame([cells], columns=cells)))
    page.assert_inert()
    assert page.rows == [cells, cells]


def test_a_model_shows_its_states_and_streams():
    model = hp.HASMM.load(ROOT / "models" / "ward.json")
    rows = Parsed(model._repr_html_()).rows
    assert rows[0][2] == "mean sojourn (hours)"
    assert [float(row[2]) for row in rows[1:5]] == pytest.approx(model.mean_stays().values, 1e-3)
    risk = model.ending_probability(by_state=True).sel(outcome=model.adverse).values
    assert [float(row[4]) for row in rows[1:5]] == pytest.approx(risk, abs=5e-4)
    assert [row[0] for row in rows[6:]] == list(model.streams)
    assert [row[0] for row in rows[1:5]] == rows[5][1:] == [f"■ {name}" for name in model.states]


def test_a_transformed_stream_says_so():
    model = random_model(1).replace(transforms={"y1": hp.Transform(log=True, lower=1, upper=9)})
    assert Parsed(model._repr_html_()).rows[6][0] == "log(y1, clipped to [1, 9])"


def test_names_stay_text_and_looking_at_a_fit_computes_nothing():
    model = model_named_in_markup()
    cohort = hp.simulate(model, 20, seed=1, covariates={MARKUP[2]: MARKUP[0]}).cohort
    cohort = cohort.replace(notes=MARKUP)
    trace = pd.DataFrame({"stage": [MARKUP[0]]})
    fit = hp.Fit(
        model=model, cohort=cohort, method="mcem", trace=trace, stop_reason="stalled", notes=MARKUP
    )
    for shown in (model, cohort, fit):
        page = Parsed(shown._repr_html_())
        page.assert_inert()
        assert all(name in page.text for name in MARKUP)
    assert "NOT converged" in page.text
    assert "log_likelihood" not in vars(fit)


def test_an_empty_cohort_is_shown():
    cohort = hp.simulate(random_model(1), 1, seed=1).cohort.take([])
    assert "0 episodes" in Parsed(cohort._repr_html_()).text


def test_a_result_shows_its_verdict_and_the_worst_quantity_first():
    model = model_named_in_markup()
    slower = model.replace(rate=model.parameters.rate / 3)
    result = checks.check_endings(
        model, hp.simulate(slower, 60, seed=1).cohort, simulations=600, seed=1
    )
    for whole in (result, checks.combine_results({MARKUP[1]: result})):
        shown = checks.show_result(whole)
        page = Parsed(shown._repr_html_())
        page.assert_inert()
        assert page.text.startswith("FAIL")
        assert all(sentence in page.text for sentence in result.reason.splitlines())
        worst = result.quantity.values[result.p_value.values.argmin()]
        assert (page.rows[1][0], page.rows[1][-1]) == (worst, "fail")
        assert repr(shown) == checks.describe_result(whole)
    with pytest.raises(hp.InputError, match="result of a check"):
        checks.show_result(model)
