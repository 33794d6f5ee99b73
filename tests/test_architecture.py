"""Imports run one way, optional libraries stay optional, public names exist."""

import ast
import graphlib
import importlib
import subprocess
import sys

import pytest

from tests.examples import ROOT

LAYERS = ["_compile", "_simd", "options", "seams", "stays", "emissions", "model", "data", "exact"]
LAYERS += ["learning", "published", "bayes", "checks", "answers", "prognosis", "plots", "cli"]
PACKAGE = ROOT / "hasmm_ppl"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def statements(node, in_functions):
    """All that runs: not what is there for type checking, and functions' bodies only if asked."""
    for child in ast.iter_child_nodes(node):
        for_types = isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"
        if not for_types and (in_functions or not isinstance(child, ast.FunctionDef)):
            yield child
            yield from statements(child, in_functions)


def imported(source, in_functions=True):
    """The package's modules that a source imports."""
    for node in statements(ast.parse(source), in_functions):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names if node.module in SOURCES else ():
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


def check_no_circle(sources):
    graph = {name: set(imported(source, False)) - {name} for name, source in sources.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_every_folder_is_a_known_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :])
    for path in (PACKAGE / layer).rglob("*.py"):
        assert not later & {f"{name}.".split(".")[1] for name in imported(path.read_text())}, path


def test_no_files_import_each_other_in_a_circle_on_loading():
    check_no_circle(SOURCES)


@pytest.mark.parametrize(
    "line",
    [
        "import hasmm_ppl.model.hasmm",
        "from hasmm_ppl.model import hasmm",
        "from hasmm_ppl.model import HASMM",
    ],
)
def test_a_planted_circle_is_seen_in_every_form_of_import(line):
    with pytest.raises(graphlib.CycleError):
        check_no_circle(SOURCES | {"hasmm_ppl.model.validity": line})


def test_fitting_and_scoring_import_no_optional_library():
    program = (
        "import sys, hasmm_ppl as hp; hp.fit, hp.forward_filter, hp.Monitor, hp.read_cohort;"
        "print(*{'pymc', 'pytensor', 'matplotlib', 'sklearn', 'dask'} & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == ""


@pytest.mark.parametrize(
    "name",
    [
        "",
        *[
            ".answers",
            ".bayes",
            ".checks",
            ".data",
            ".plots",
            ".prognosis",
            ".published",
            ".seams",
            ".textbook",
        ],
    ],
)
def test_public_names_exist_and_are_in_the_manual(name):
    module = importlib.import_module(f"hasmm_ppl{name}")
    manual = (ROOT / "docs" / "api.md").read_text()
    for public in module.__all__:
        assert getattr(module, public) is not None
        assert f"`{public}`" in manual, public
