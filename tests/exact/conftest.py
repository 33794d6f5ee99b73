import pytest

from tests.examples import on_the_mesh


@pytest.fixture(autouse=True)
def mesh_engine(request):
    """Markov models take the mesh too, except in the tests of the Markov filter."""
    if request.path.name in ("test_markov.py", "test_groups.py", "test_limits.py"):
        yield
    else:
        with on_the_mesh():
            yield
