import os
import re

import pytest

import labkit as lk

os.environ["MPLBACKEND"] = "agg"

# `./lab test` must end within 10 minutes on two slow cores. These cases are left to CI.
LEFT_FOR_TIME = [
    # algorithms/ and graph/
    r"test_awkward_graphs\[mpi-[15]",
    r"test_any_partition\[(block|balanced)",
    r"test_against_networkx\[(mpi-3-balanced-async|threads-5-2000|serial-400)",
    r"test_real_graphs\[(musae|facebook)",
    r"test_real_directed_graphs\[email-Enron",
    r"test_a_large_file_is_read_in_pieces",
    # runtime/
    r"test_a_failure_is_explained.*\[(?!raises|deadlocks)",
    r"test_a_run_that_damages_mpi.*\[(leaks|two_roots)",
    r"test_a_graph_is_sent_once",
    r"test_nothing_outlives_a_killed_owner_even",
    r"test_large_messages_arrive_where_process_vm_readv",
    r"test_a_cluster_lives_as_long",
    r"test_output_streams_from_a_cell",
    r"test_px_cells_reach_the_whole_world",
    r"test_memory_stays_bounded",
    r"test_mpi_calls_behave.*options[01]-8",
    r"test_calibration_measures",
    r"test_a_search_that_polls_between_steps",
    r"test_a_course_program_runs_unchanged\[(polling|odd_even|summa|monte_carlo|ping_pong)",
    r"test_a_study_gives_each_size_to_the_program",
    r"test_the_panel_takes_a_script",
    # checking/ and grading/
    r"test_a_bad_index_and_an_endless_loop",
    r"test_gathering_in_small_pieces",
    r"test_solutions_score_full_marks.*\[(?!00)",
    r"test_a_whole_class",
    r"test_a_later_run_keeps_the_last_attempt",
    r"test_a_moodle_group",
    r"test_tables_that_a_spreadsheet",
    r"test_a_release_has_no_answers",
    r"test_the_gradescope_zip_grades",
    r"test_an_instructors_own_master",
    r"test_the_connectivity_lab_on_enron",
    # cli/
    r"test_every_official_case\[[134]-1",
    r"test_pagerank\[own_sink-2",
    r"test_connectivity\[2-",
    r"test_a_bad_file_ends_all_ranks.*(Cannot write|is an input)",
    r"test_doctor_on_one_core",
    r"test_check_tells_what",
    # the project
    r"test_a_pages_examples_run\[(students|README|instructors|clusters)",
    r"test_its_notebooks_run",
    r"test_an_interrupted_install",
    r"test_a_python_that_does_not_fit",
    r"test_the_cache_notices|test_two_cached_versions",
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
