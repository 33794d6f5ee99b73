"""Execute the notebooks, each in a fresh kernel and a scratch folder.

    python notebooks/run.py [--write] [NOTEBOOK ...]

A notebook fails if a cell raises. With --write it also fails if an output contains a warning, a
progress bar or a local path. The files that a notebook's metadata lists under "cohorts" are copied
from the folder HASMM_DATA, and the notebook is skipped if they are missing.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError

FOLDER = Path(__file__).resolve().parent
SECONDS_PER_CELL = 1800  # Enough for the longest posterior on a slow machine.


def execute(notebook: nbformat.NotebookNode, cohorts: list[Path], strict: bool) -> list[str]:
    """Replace the notebook's outputs by new ones, and return any problems."""
    with tempfile.TemporaryDirectory() as scratch:
        for cohort in cohorts:
            shutil.copy(cohort, scratch)
        client = NotebookClient(
            notebook, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
        )
        if os.name == "posix":  # The kernel then needs no port.
            client.config.KernelManager.update(transport="ipc", ip=f"{scratch}/kernel")
        try:
            client.execute(cwd=scratch)
        except (CellExecutionError, CellTimeoutError) as error:
            return [str(error)]
    folders = [scratch, str(FOLDER.parent), sys.prefix, sys.base_prefix]
    return unwanted_outputs(notebook, folders) if strict else []


def unwanted_outputs(notebook: nbformat.NotebookNode, folders: list[str]) -> list[str]:
    problems = []
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        shown = output.get("text", "") + "".join(texts)
        if output.get("name") == "stderr":
            problems.append(f"a cell wrote to standard error:\n{shown}")
        problems += [f"an output shows the path {folder}" for folder in folders if folder in shown]
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--write", action="store_true", help="store the outputs of those that pass")
    arguments = parser.parse_args()
    failed = False
    if arguments.write:
        os.environ["TQDM_DISABLE"] = "1"
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        began, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        names = notebook.metadata.get("cohorts", [])
        cohorts = [Path(os.environ.get("HASMM_DATA", ""), name) for name in names]
        if not all(cohort.is_file() for cohort in cohorts):
            print(f"{path.name}: skipped, since HASMM_DATA names no folder with {', '.join(names)}")
            continue
        problems = execute(notebook, cohorts, strict=arguments.write)
        verdict = "FAILED" if problems else "ok"
        print(f"{path.name}: {verdict} in {time.perf_counter() - began:.0f} s", flush=True)
        for problem in problems:
            print(problem, flush=True)
        if arguments.write and not problems:
            nbformat.write(notebook, path)
        failed |= bool(problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
