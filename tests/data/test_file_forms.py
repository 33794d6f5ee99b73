"""Each way of saving the sample gives the same cohort, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import unicodedata
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.data import ReadingWarning, read_cohort
from hasmm_ppl.data.readers import opening
from tests.data.samples import CLEAN, EPISODES, OBSERVATIONS, noted, read_text

pytestmark = pytest.mark.filterwarnings("ignore:.* is not UTF-8")


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def header(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


def blanks_as(word):
    return lambda text: re.sub(r"(?m),(?=,|$)", lambda _: "," + word, text)


def zipped(text, names=("data/table.csv", "__MACOSX/data/._table.csv")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, text)
    return buffer.getvalue()


def tarred(text):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        entry = tarfile.TarInfo("./table.csv")
        entry.size = len(text.encode())
        archive.addfile(entry, io.BytesIO(text.encode()))
    return buffer.getvalue()


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"episode": str})


def workbook(sheets, **options):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False, **options)
    return buffer.getvalue()


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": str,
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"missing as {w}": blanks_as(w) for w in ("NA", "NULL", ".", "n/a", "NaN", "#N/A", " ")},
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace("1075", "1.075"),
    "thousands spaces": lambda text: european(text).replace("1075", "1\u202f075"),
    "thousands commas": lambda text: text.replace("1075.5", '"1,075.5"'),
    "exponents": lambda text: text.replace("1075.5", "1.0755E+03"),
    "typeset minus": lambda text: text.replace("-", "\u2212"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "title": lambda text: "Ward 3, episode times\nExported today\n\n" + text,
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n  \n"),
    "comments": lambda text: text.replace("\n", "\n# checked\n"),
    "footer": lambda text: text + "\n(5 rows)\n",
    "totals": lambda text: text + "Total,17.25,\n",
    "joined exports": lambda text: text + text.split("\n")[0] + "\n",
    "names as words": header(lambda names: names.replace("_", " ").title().replace(",", " , ")),
    "wrapped heading": lambda text: re.sub(r"(\w+)_(\w+)", r'"\1\n\2"', text),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaced and quoted": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "trailing delimiter": each_line(lambda line: line + ","),
    "short rows": each_line(lambda line: line.rstrip(",")),
    "zeros kept by formula": lambda text: text.replace("007", '"=""007"""'),
    "unsorted rows": lambda text: re.sub(r"(007,0,.*\n)((?s:.*))", r"\2\1", text),
    "index column": lambda text: frame(text).to_csv(),
    "aligned with spaces": lambda text: frame(text).to_csv(sep=" ", na_rep="NA", index=False),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "zip": zipped,
    "tar": tarred,
    "Parquet": lambda text: frame(text).set_index("episode").to_parquet(),
    "Excel": lambda text: workbook({"Sheet1": frame(text)}),
    "Excel, off the corner": lambda text: workbook({"s": frame(text)}, startrow=3, startcol=2),
    "Excel, numbers as text": lambda text: workbook({"s": frame(text).astype("string")}),
    "Excel, zipped": lambda text: zipped(workbook({"s": frame(text)}), ["book.xlsx"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_cohort(form):
    cohort = read_text(FORMS[form](OBSERVATIONS), FORMS[form](EPISODES))
    assert len(cohort.streams) == 2
    assert cohort.with_streams(CLEAN.streams).equals(CLEAN)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "if 'Zoë' on line 5 looks wrong"),
        ("title", "skipped 2 lines above the header"),
        ("totals", "line 7: skipped a row of totals"),
        ("footer", "skipped the line '(5 rows)'"),
        ("short rows", "first on line 4"),
        ("thousands commas", "read 1,075.5"),
        ("index column", "a column that has no name"),
    ],
)
def test_what_the_reader_assumed_is_noted(form, note):
    assert noted(read_text(FORMS[form](OBSERVATIONS)), note)
    assert read_text(OBSERVATIONS, EPISODES).notes == ()


def test_paths_and_folders(tmp_path):
    (tmp_path / "parts").mkdir()
    for k, rows in enumerate([slice(0, 2), slice(2, 5)]):
        frame(OBSERVATIONS)[rows].to_parquet(tmp_path / "parts" / f"{k}.parquet")
    (tmp_path / "EPISODES.CSV").write_text(EPISODES, encoding="utf-8")
    assert read_cohort(tmp_path / "parts", str(tmp_path / "EPISODES.CSV")).equals(CLEAN)
    with pytest.raises(hp.InputError, match="cannot read .*absent.csv: No such file"):
        read_cohort(tmp_path / "absent.csv")


def test_one_workbook_can_hold_both_tables():
    sheets = {"about": pd.DataFrame({"by": ["us"]}), "o": frame(OBSERVATIONS), "e": frame(EPISODES)}
    assert read_text(workbook(sheets), workbook(sheets)).equals(CLEAN)
    twice = workbook(sheets | {"older": frame(OBSERVATIONS)[:2]})
    with pytest.raises(hp.InputError, match="the sheets o, older all fit; set sheet"):
        read_text(twice)
    assert read_text(twice, sheet="Older").n_observations == 2


def test_a_workbook_with_dates_and_cells_of_mixed_type():
    times = [datetime(2021, 3, 4), datetime(2021, 3, 4, 1, 30), "2021-03-05 00:00"]
    table = pd.DataFrame({"episode": [7, 7.0, "7"], "time": times, "y": [1.234, "NA", 2]})
    cohort = read_text(workbook({"s": table}))
    assert cohort.episodes.tolist() == ["7"] and cohort.times.tolist() == [0, 1.5, 24]
    np.testing.assert_array_equal(cohort.values[:, 0], [1.234, np.nan, 2])


@pytest.mark.parametrize(
    ("cell", "message", "options", "value"),
    [
        ("<0.1", "line 2: column 'y' holds '<0.1'.*--inequalities", {"inequalities": "limit"}, 0.1),
        ("≥ 40", "--inequalities", {"inequalities": "missing"}, np.nan),
        ("1,234", "decimal or for thousands.*--decimal", {"decimal": ","}, 1.234),
        ("1,234", "--decimal", {"decimal": "."}, 1234),
        ("1.234", "--decimal", {"decimal": ","}, 1234),
        ("12 mg", "not a number.*--missing", {"missing": ["12 mg"]}, np.nan),
        ("inf", "episode a, time 0: 'y' is inf.*--missing", {"missing": ["inf"]}, np.nan),
    ],
)
def test_an_ambiguous_cell_names_the_option_that_settles_it(cell, message, options, value):
    text = f"episode;time;y\na;0;{cell}\na;1;5\n"
    with pytest.raises(hp.InputError, match=message):
        read_text(text)
    np.testing.assert_array_equal(read_text(text, **options).values[:, 0], [value, 5])


def test_other_columns_settle_the_decimal_mark():
    assert read_text("episode;time;y\na;0,5;1.234\n").values[0, 0] == 1234
    assert read_text("episode;time;y\na;0.5;1.234\n").values[0, 0] == 1.234
    assert read_text("episode,time,y\na,0,1.234\n").values[0, 0] == 1.234


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1", "utf-16", "utf-8-sig"])
@pytest.mark.parametrize(
    "names", [("José", "Müller"), ("François", "Hélène"), ("Jürgen", "Björn"), ("Peña", "João")]
)
def test_short_western_files_keep_their_accents(encoding, names):
    raw = "episode,time,température\n{},0,37\n{},0,38\n".format(*names).encode(encoding)
    cohort = read_text(raw)
    assert (*cohort.episodes, *cohort.streams) == (*names, "température")


@pytest.mark.parametrize(
    "name", ["José", "Müller", "µmol/L", "décédé", "m²", "þýðing", "«\xa0été\xa0»"]
)
def test_one_western_word_among_many_numbers_keeps_its_letters(name):
    text = f"episode,time,{name}\n" + "".join(f"{k},{k % 7},{k * 1.3:.1f}\n" for k in range(60))
    with pytest.warns(ReadingWarning, match="on line 1 looks wrong.*--encoding"):
        assert read_text(text.encode("cp1252")).streams == (name,)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("shift_jis", "山田太郎"), ("gbk", "张伟"), ("cp1251", "Иван"), ("cp1253", "Μαρία")],
)
def test_other_scripts_need_their_encoding_named(encoding, name):
    text = f"episode,time,y\n{name},0,1.5\n"
    with pytest.raises(hp.InputError, match="line 2: .*neither Unicode nor Western.*--encoding"):
        read_text(text.encode(encoding))
    for raw in (text.encode(encoding), text.encode(), text.encode("utf-16")):
        assert read_text(raw, encoding=encoding).episodes.tolist() == [name]
    with pytest.raises(hp.InputError, match="encoding 'klingon' is unknown"):
        read_text(text, encoding="klingon")


@pytest.mark.filterwarnings("ignore::hasmm_ppl.data.ReadingWarning")
def test_an_id_in_two_encodings_does_not_become_two_episodes():
    mixed = "episode,time,y\nZoë,0,1\n".encode() + b"Zo\xeb,1,1\n"
    for raw in (mixed, mixed.decode("cp1252").encode()):
        with pytest.raises(hp.InputError, match="encoding"):
            read_text(raw)


def test_a_source_warns_of_its_encoding_each_time_that_it_is_read():
    source = opening.Source(io.BytesIO(OBSERVATIONS.encode("cp1252")))
    for _ in range(2):
        with pytest.warns(ReadingWarning):
            read_cohort(source)


def test_an_open_file_can_be_read_under_several_options():
    source = opening.Source(io.BytesIO(FORMS["title"](OBSERVATIONS).encode()))
    cohorts = [read_cohort(source, streams=[name]) for name in CLEAN.streams]
    assert all(noted(cohort, "above the header") for cohort in cohorts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("episode,time,y\n", "no rows"),
        ("id,time,y\n1,0,1\n", "no column 'episode', only id, time, y; .*--columns"),
        ("episode,time,y,y\n1,0,1,2\n", "2 columns named 'y'"),
        ("episode,time,y\n1,0,1\n\n1,1,2,5\n", "line 4: 4 cells under 3"),
        ("episode,time,y\n1,0,1\n1,1", "line 3: .* cut short"),
        ("episode,time,x,y\n1,0,1,\n1,1\n72,2\n", "line 3: .* split in two"),
        ('episode,time,y\n1,0,"1\n1,1,2\n', "line 2: a quotation mark is never closed"),
        ("episode;time;y\n1;0;1,5\n1;1;2.5\n", "line 2: .* decimal mark '.'"),
        ("episode,time,y\n1.23457E+11,0,1\n", "an id that a spreadsheet has rounded"),
        ("episode,time,y\n" + "x" * 300 + ",0,1\n", "over the limit of 250"),
        ("episode,time,y\na\0b,0,1\n", "line 2: .* NUL byte"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \(.xls\)"),
        (b"PAR1\0\0\0", "not readable as Parquet"),
        (gzip.compress(OBSERVATIONS.encode())[:-12], "damaged or cut short"),
        (zipped(OBSERVATIONS, ["a.csv", "b.csv"]), "must hold one table, but holds a.csv, b.csv"),
        (zipped("", ["[Content_Types].xml"]), "not a readable .xlsx"),
        (workbook({"s": pd.DataFrame({"episode": [1], "time": [0], "y": ["=1+1"]})}), "formula"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_faulty_file_is_refused_with_its_cause(content, message):
    with pytest.raises(hp.InputError, match=message):
        read_text(content)


@pytest.mark.parametrize("form", ["plain", "gzip", "zip", "tar"])
def test_the_size_limit_counts_unpacked_bytes(monkeypatch, form):
    monkeypatch.setattr(opening, "MAX_BYTES", 1000)
    with pytest.raises(hp.InputError, match="limit of 1,000 bytes"):
        read_text(FORMS[form](OBSERVATIONS + "\n" * 1000))


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 110), st.sampled_from([*',;"\n .-<e:/\0é', ""]))))
def test_slips_of_the_keyboard_never_crash_the_reader(slips):
    text = OBSERVATIONS
    for place, character in slips[:4]:
        text = text[:place] + character + text[place + 1 :]
    try:
        assert 0 < read_text(text).n_observations <= 5
    except hp.InputError as error:
        assert "\n" not in str(error)
