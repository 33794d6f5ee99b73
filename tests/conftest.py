import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A shell's background job starts deaf to Ctrl-C, and a test that presses it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Long files go first, or one core would be left to finish them alone."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/test_", "tests/seams/")))


@pytest.fixture(autouse=True)
def close_figures():
    """Pyplot keeps figures in global state, through which one test would reach the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public cohorts, which are not part of the repository."""
    folder = os.environ.get("HASMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HASMM_DATA does not name a folder of the public cohorts")
    return Path(folder)
