"""The Python blocks of each page run, in order, and what it links to or quotes exists."""

import ast
import inspect
import pkgutil
import re
import shutil
from functools import cache

import pytest

from tests.examples import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
# test_walkthroughs.py runs these.
WALKTHROUGHS = {"tutorial.md", "from-msm.md", "from-flexsurv.md"}


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


RUN = [page for page in PAGES if python_blocks(page) and page.name not in WALKTHROUGHS]


@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
@pytest.mark.slow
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
    rows = re.findall(r"^\| \((\d+[ab]?)\) \| (.*) \| `(.*)::(.*)` \|$", page, re.MULTILINE)
    assert [row[0] for row in rows] == re.findall(r"\\tag\{(\d+[ab]?)\}", page) != []
    for number, functions, file, test in rows:
        assert f"def {test}(" in (ROOT / "tests" / file).read_text(), test
        for name in re.findall("`(.*?)`", functions):
            module = inspect.getmodule(pkgutil.resolve_name(f"hasmm_ppl.{name}"))
            assert f"({number})" in inspect.getsource(module), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_formulas_survive_being_read_as_markdown(page):
    """GitHub takes escapes, emphasis and tags out of a formula, unless it is in a math fence."""
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    assert "$$" not in prose
    for formula in re.findall(r"\$(.*?)\$", prose, re.DOTALL):
        assert not re.search(r"\\[^a-zA-Z]|[*<>|\n]|\W_", formula), formula


@cache
def texts_by_file():
    """The literal text in each source file, without the docstrings."""
    found = []
    for file in (ROOT / "hasmm_ppl").rglob("*.py"):
        parts = list(ast.walk(ast.parse(file.read_text())))
        alone = {part.value for part in parts if isinstance(part, ast.Expr)}
        literal = [part for part in parts if isinstance(part, ast.Constant) and part not in alone]
        found.append("\n".join(str(part.value) for part in literal))
    return found


def is_in_the_source(message):
    return any(all(part in text for part in message.split("…")) for text in texts_by_file())


def test_every_message_in_troubleshooting_is_in_the_source():
    page = (ROOT / "docs" / "how-to" / "troubleshooting.md").read_text()
    messages = re.findall(r"^\| `(.*?)` \|", page, re.MULTILINE)
    assert len(messages) == page.count("\n| ") - page.count("\n| Message") > 0
    assert [message for message in messages if not is_in_the_source(message)] == []
    assert not is_in_the_source(f"{messages[0]}, reworded")
