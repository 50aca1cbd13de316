"""What `lk.check` says of any kind of function. Marks are model-labelled."""

import re
import subprocess
import sys

import numpy as np
import pytest
from checking.common import pull, sweeping, verdicts
from numba import njit
from support import shared

import labkit as lk
from labkit.algorithms import colorprop


def test_beginners_slips_get_a_hint():
    def forgets(graph):
        graph.m + 0

    def swapped(part, comm):
        return 0

    text = verdicts(forgets, lambda graph: graph.m)[1]
    assert "`return` missing" in text and "colors" not in text
    assert "colors=[" in verdicts(forgets, lambda graph: graph.colors.sum())[1]
    assert "or (comm, part)" in repr(lk.check(swapped, "bfs"))


def test_a_wrong_answer_is_cut_down_to_the_smallest_graph():
    def one_hop(graph):
        return np.array([min([u, *graph.neighbors_of(u)]) for u in range(graph.n)])

    passed, text = verdicts(one_hop)
    assert passed == [False] and re.search(r"entry result\[[12]\] is 1, and should be 0", text)
    assert re.search(r"from_edges\(\[., .\], \[., .\], n=3", text)  # a path of three


def calls_run(graph):
    return lk.run("bfs", graph).value


def calls_a_kernel(graph, threads):
    labels = np.arange(graph.n, dtype=np.int32)
    while colorprop.pull(graph.offsets, graph.neighbors, labels, labels):
        pass
    return labels


def calls_in_disguise(graph):
    return next(map(colorprop.serial, [graph]))


def calls_on_ranks(comm, part):
    return colorprop.mpi(comm, part)


@pytest.mark.parametrize(
    "function", [calls_run, calls_a_kernel, calls_in_disguise, calls_on_ranks, colorprop.threaded]
)
def test_a_ready_made_solution_earns_nothing(function):
    passed, text = verdicts(function)
    assert not any(passed) and "ready-made" in text


@pytest.mark.slow
def test_a_bad_index_and_an_endless_loop_are_caught_before_they_are_compiled():
    @njit
    def beyond(offsets):
        return offsets[len(offsets)]

    def reads_beyond(graph):
        return beyond(graph.offsets)

    assert "IndexError" in verdicts(reads_beyond)[1]
    assert (
        "A loop does not end" in verdicts(sweeping(njit(lambda offsets, neighbors, labels: 1)))[1]
    )


def test_a_check_survives_what_only_compiled_code_does(monkeypatch):
    @njit
    def spin(n):
        while n > 2000:  # the Python form sees only smaller graphs
            n = n % 7 + 2001
        return n

    monkeypatch.setenv("LABKIT_CHECK_SECONDS", "6")
    report = lk.check(lambda graph: spin(graph.n), lambda graph: graph.n)
    assert not report and report.score(5) == 0 and "stopped after 6 s" in repr(report)


def test_large_and_long_graphs_break_shortcuts():
    serial = njit(pull)

    def sixteen_bits(graph):
        labels = np.arange(graph.n).astype(np.uint16)
        while serial(graph.offsets, graph.neighbors, labels):
            pass
        return labels

    def a_hundred_sweeps(graph):
        labels = np.arange(graph.n)
        for _ in range(100):
            serial(graph.offsets, graph.neighbors, labels)
        return labels

    assert verdicts(sixteen_bits)[0] == verdicts(a_hundred_sweeps)[0] == [False]


def test_feedback_has_points_and_keeps_text_as_text(capsys):
    import ipykernel  # noqa: F401  (as any script does that starts a cluster)

    def shouts(graph):
        print("<script>")
        return graph.m
        raise NotImplementedError()

    report = lk.check(shouts, lambda graph: graph.m, worth=4)
    assert report.score() == 4 and capsys.readouterr().out.startswith(
        "shouts: passed (4 of 4 points)"
    )
    assert "&lt;script&gt;" in report.html() and "<script>" not in report.html()


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_shared_answers_are_judged_rightly():
    cases = shared("..").resolve() / "cases" / "answers.py"
    if not cases.exists():
        pytest.skip("../shared/cases has no answers.py")
    done = subprocess.run([sys.executable, cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
