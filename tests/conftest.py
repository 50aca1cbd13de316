import os

import pytest

import labkit as lk

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def cluster():
    """Eight real engines for all tests that leave them unharmed."""
    with lk.Cluster(8) as engines:
        yield engines


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def protected():
    lk.protect()
    yield
    lk.protect(False)
