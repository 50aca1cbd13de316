import os
import re

import pytest

import labkit as lk

os.environ["MPLBACKEND"] = "agg"

# `./lab test` must end within 10 minutes on two slow cores. These cases are left to CI, and each has
# a sibling that stays.
LEFT_FOR_TIME = [
    r"test_solutions_score_full_marks.*\[(?!00)",
    r"test_a_failure_is_explained.*\[(exits|is_killed|leaves_one_waiting)",
    r"test_a_search_that_polls_between_steps",
    r"test_a_pages_examples_run\[(students|README)",
    r"test_a_study_gives_each_size_to_the_program",
    r"test_large_messages_arrive_where_process_vm_readv",
    r"test_awkward_graphs\[mpi-[15]",
    r"test_any_partition\[(block|balanced)",
    r"test_real_graphs\[musae",
    r"test_real_directed_graphs\[email-Enron",
    r"test_mpi_calls_behave.*options0-8",
    r"test_every_official_case\[[14]-1",
    r"test_pagerank\[own_sink-2",
    r"test_connectivity\[2-",
]


def pytest_itemcollected(item):
    if any(re.match(pattern, item.name) for pattern in LEFT_FOR_TIME):
        item.add_marker("slow")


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
