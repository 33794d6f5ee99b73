"""The fitted ICU models in models/, as a user would apply them."""

import io

import pandas as pd
import pytest

import hasmm_ppl as hp
from tests.cli.running import hasmm
from tests.examples import ROOT

# Invented patients: readings that stand at every hour.
SEPSIS = (
    {"HR": 72, "Temp": 36.7, "Resp": 15, "MAP": 88, "SBP": 125, "O2Sat": 98},
    {"HR": 122, "Temp": 39.1, "Resp": 30, "MAP": 62, "SBP": 92, "O2Sat": 92, "FiO2": 4000},
)
DEATH = (
    {"HR": 72, "GCS": 15, "BUN": 12, "Urine": 150, "Lactate": 1.0},
    {"HR": 122, "GCS": 4, "BUN": 90, "Urine": 0, "Lactate": 8.0, "pH": 735},
)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "patients"), [("sepsis", SEPSIS), ("icu2012", DEATH)])
def test_raw_values_are_scored_and_the_ill_score_higher(name, patients, tmp_path, capsys):
    path = ROOT / "models" / f"{name}.json"
    rows = [
        {"episode": episode, "time": hour, **readings}
        for episode, readings in zip(("calm", "ill"), patients, strict=True)
        for hour in range(2, 12)
    ]
    table = pd.DataFrame(rows, columns=["episode", "time", *hp.HASMM.load(path).streams])
    table.to_csv(tmp_path / "readings.csv", index=False)
    status, out, _ = hasmm(capsys, f"score '{path}' '{tmp_path / 'readings.csv'}' --workers 1")
    assert status == 0
    last = pd.read_csv(io.StringIO(out)).groupby("episode").risk.last()
    assert 0 < 2 * last["calm"] < last["ill"] < 1
