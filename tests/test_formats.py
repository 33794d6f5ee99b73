"""The kept file of each stored format is as released. The tests of each reader open them."""

import hashlib

import pytest

from tests.examples import ROOT

DIGESTS = {
    "check-v1.nc": "014e24911da09f60",
    "check-v2.nc": "249e7e891964b59b",
    "fit-checkpoint-1.json": "78e09461cc0688dc",
    "fit-v1.json": "fab8f20013bd7467",
    "model-v1.json": "214e2d6032b3821b",
    "model-v2.json": "8c62e25fd12f4a45",
    "model-v3-hazards.json": "f0a1c790e90e5050",
    "model-v3.json": "fa6f2670129b4943",
    "monitor-v1.json": "e983065846d256c3",
    "monitor-v2.json": "4ee1a9fa71183f31",
    "monitor-v3.json": "007035caf80ee205",
    "monitor-v3-exact.json": "3e517a36ba524ff9",
    "posterior-v1.nc": "8a39866be9c95fc8",
    "posterior-v2.nc": "1f3c0025f3465cc5",
    "prognosis-checkpoint-v1.json": "ebcfe4c6cc72d9cb",
}


@pytest.mark.parametrize("name", DIGESTS)
def test_a_kept_file_was_never_rewritten(name):
    content = (ROOT / "tests" / "formats" / name).read_bytes()
    assert hashlib.sha256(content).hexdigest().startswith(DIGESTS[name])
