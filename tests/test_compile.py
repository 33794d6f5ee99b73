"""Compiled code is never stale, never crashes Python, and has a plain fallback."""

import ast
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from hasmm_ppl._compile import source_stamp
from tests.examples import ROOT

PROGRAM = """
import json, numpy as np, hasmm_ppl as hp
from hasmm_ppl._simd import WIDTH
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.risk import MeshRisk
from models.log_logistic_stay import example
from tests.examples import one_episode, random_model

results = []
kinds = [("squared_exponential", False), ("matern32", False), ("matern12", True)]
for model in [*(random_model(1, 3, 2, k, independent=alone) for k, alone in kinds), example()]:
    values = [[0.1, 0.2], [0.3, None], [-0.4, 1.0]]
    cohort = one_episode(model, [0.5, 1.0, 2.5], values, 3.0, model.adverse)
    records = bind(model, cohort)
    run = MeshRisk(model, records, workers=1)
    value, gradient = Likelihood(model, records, level=0).value_and_gradient(model.parameters)
    results += [*run.risk, *value, *gradient.plus(run.pull_back(np.ones(3))[0]).flatten()]
    value, gradient = Likelihood(model, records, 1e-2).value_and_gradient(model.parameters)
    results += [*value, *gradient.flatten()]
    results.append(float(hp.log_likelihood(model, cohort, workers=1).sum()))
results += list(hp.sample_paths(model, cohort, 2, seed=1, tol=0.1, workers=1).duration)
print(json.dumps([WIDTH, results]))
"""


def run(program, **environment):
    command = [sys.executable, "-c", program]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


@pytest.mark.slow
def test_plain_python_on_scalars_gives_the_compiled_vectors_answers():
    (wide, compiled), (narrow, plain) = run(PROGRAM), run(PROGRAM, NUMBA_DISABLE_JIT="1")
    assert (wide, narrow) == (8, 1)
    np.testing.assert_allclose(plain, compiled, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_the_fallback_compiles_when_numbas_private_interfaces_are_gone(tmp_path):
    program = """
import json, sys, numpy as np
sys.modules["hasmm_ppl._simd.llvm"] = None
from hasmm_ppl._simd import WIDTH
from hasmm_ppl.seams import Rows
from tests.examples import random_model
_, block, p = next(random_model(1, kernel="matern12").each_block())
rows = Rows.of_episode(np.arange(5.0), np.ones((5, 2)))
fast = np.diag(block.conditionals(rows, p, np.arange(5)))
print(json.dumps([WIDTH, np.abs(fast - block.plain_conditionals(*rows[:2], p)).max()]))
"""
    width, error = run(program, NUMBA_CACHE_DIR=str(tmp_path))
    assert width == 1 and error < 1e-12


def test_no_inner_step_returns_an_array():
    """It counts no references, so its caller would free the array once too often."""
    numbers = {"None", "bool", "int", "float", "tuple", "range", "Vector", "Target", "Run"}
    for path in (ROOT / "hasmm_ppl").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if {"inner", "inlined"} & set(map(ast.unparse, getattr(node, "decorator_list", ()))):
                assert set(re.findall(r"\w+", ast.unparse(node.returns))) <= numbers, node.name


@pytest.mark.slow
def test_an_inner_step_runs_when_python_calls_it():
    program = """
from hasmm_ppl.exact.mesh import is_near
from hasmm_ppl.stays import Gamma, incomplete_gamma
Gamma(shape=1, rate=1).log_survival(2.0)
print([int(is_near(1.0, 1.0, 1.0)), float(incomplete_gamma.log_survival(1.0, 2.0)[0])])
"""
    np.testing.assert_allclose(run(program), [1, -2])


def test_the_cache_key_follows_an_imported_constant_at_any_remove(tmp_path):
    (package := tmp_path / "hasmm_ppl").mkdir()
    (package / "kernel.py").write_text("from hasmm_ppl import (\n    middle,\n)\n")
    (package / "middle.py").write_text("from hasmm_ppl.constants import WIDTH\n")
    stamps = []
    for constant, other in ((8, 0), (8, 1), (4, 1)):
        (package / "constants.py").write_text(f"WIDTH = {constant}\n")
        (package / "unrelated.py").write_text(f"OTHER = {other}\n")
        stamps.append(source_stamp.__wrapped__(str(package / "kernel.py"), tmp_path))
    assert stamps[0] == stamps[1] != stamps[2]
