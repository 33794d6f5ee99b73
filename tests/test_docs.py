"""The Python blocks of each page run, in order, and its links lead somewhere."""

import inspect
import pkgutil
import re
import shutil

import pytest

from tests.examples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "manual"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_each_equation_leads_to_a_function_that_names_it_and_to_a_test():
    page = (ROOT / "docs" / "algorithms.md").read_text()
    rows = re.findall(r"^\| \((\d+a?)\) \| (.*) \| `(.*)::(.*)` \|$", page, re.MULTILINE)
    assert [row[0] for row in rows] == re.findall(r"\\tag\{(\d+a?)\}", page) != []
    for number, functions, file, test in rows:
        assert f"def {test}(" in (ROOT / "tests" / file).read_text(), test
        for name in re.findall("`(.*?)`", functions):
            module = inspect.getmodule(pkgutil.resolve_name(f"hasmm_ppl.{name}"))
            assert f"({number})" in inspect.getsource(module), name
