import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A shell's background job starts deaf to Ctrl-C, and a test that presses it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public cohorts, which are not part of the repository."""
    folder = os.environ.get("HASMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HASMM_DATA does not name a folder of the public cohorts")
    return Path(folder)
