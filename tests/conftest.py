import os
from pathlib import Path

import pytest
from hypothesis import settings

# Two test processes share the cores, and so do the programs that they start.
os.environ["OMP_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("SANNBF_DATA"):
        pytest.skip("SANNBF_DATA does not name the folder of real integrals")
    return Path(os.environ["SANNBF_DATA"]).resolve()


@pytest.fixture(params=["numba", "torch", "warp"])
def backend(request):
    return request.param
