"""Run a page's Python blocks in order, in the working folder, with the installed package.

    python docs/run.py PAGE [--write]

The page shows a block's output in the ``text`` block that follows it, and its figure in the picture
after that. With --write both are stored in the manual. Otherwise the pictures are saved in the
working folder.
"""

import argparse
import contextlib
import io
import os
import re
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path, write: bool = False) -> dict[str, Any]:
    """Run the page, and return the variables that its code defines."""
    plt.switch_backend("agg")
    variables: dict[str, Any] = {"__name__": "manual"}

    def refreshed(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(step["code"], page.name, "exec"), variables)
        output = re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)
        print(output, end="\n" * bool(output), flush=True)
        produced = bool(output), len(plt.get_fignums())
        if produced != (step["output"] is not None, int(step["picture"] is not None)):
            raise ValueError(f"the page must show exactly the output of:\n{step['code']}")
        if step["picture"]:
            picture = page.parent / step["picture"]
            plt.savefig(picture if write else picture.name, dpi=110)
            plt.close()
        if not output:
            return step[0]
        start, end = step.span("output")
        return step.string[step.start() : start] + output + step.string[end : step.end()]

    text = STEP.sub(refreshed, page.read_text(encoding="utf-8"))
    if write:
        page.write_text(text, encoding="utf-8")
    return variables


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("page", type=Path)
    parser.add_argument("--write", action="store_true", help="store the outputs and the pictures")
    arguments, began = parser.parse_args(), time.perf_counter()
    run(arguments.page, arguments.write)
    print(f"{time.perf_counter() - began:.0f} s elapsed, {sum(os.times()[:4]):.0f} s of CPU")
