"""Problems that are no graphs, and what is made of the ranks' values."""

import math
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import labkit as lk
from labkit.algorithms.comparing import difference
from labkit.runtime import problems

RING = lk.Graph.from_edges(range(8), np.roll(range(8), 1))


def serial_pi(n, share=slice(None)):
    x = (np.arange(n)[share] + 0.5) / n
    return (4 / (1 + x * x)).sum() / n


def pi(comm, n):
    return comm.allreduce(serial_pi(n, slice(comm.rank, None, comm.size)))


def darts(n, seed=0):
    return 4 * (np.hypot(*np.random.default_rng(seed).random((2, n))) < 1).mean()


def mpi_darts(comm, n):
    return comm.allreduce(darts(n // comm.size, 1 + comm.rank)) / comm.size


@pytest.fixture(params=["real", "virtual"])
def on_ranks(request, cluster):
    if request.param == "real":
        return lambda f, problem, p, **more: lk.run(f, problem, "mpi", p, cluster=cluster, **more)
    return lambda f, problem, p, **more: lk.project(f, problem, p, network="ethernet", **more)


def test_a_number_is_a_problem(on_ranks):
    result = on_ranks(pi, 10_000, 3)
    assert result.value == pytest.approx(math.pi) and result.title == "pi on 10,000, 3 ranks"
    assert "pi on 10,000" in lk.plots.timeline(result).get_supxlabel()


def test_every_rank_and_every_run_gets_a_copy(on_ranks):
    def spoil(comm, problem):
        problem["a"] += comm.rank + 1
        comm.Barrier()
        return problem["a"].tolist()

    problem = {"a": np.zeros(2, int)}
    for _ in "ab":
        assert on_ranks(spoil, problem, 2, assemble="all").value == [[1, 1], [2, 2]]
    assert lk.run(lambda p: p["a"].fill(5), problem).value is None and not problem["a"].any()


def test_copies_that_do_not_fit_share_memory_until_they_are_written(monkeypatch):
    monkeypatch.setattr(problems, "ROOM", 0)
    share = problems.Stored([np.arange(3), np.empty(0)]).shares(2, "block")
    first, second = share(0), share(1)
    first[0][0] = 9
    assert (first[0].tolist(), second[0].tolist()) == ([9, 1, 2], [0, 1, 2])


def test_an_array_that_only_happens_to_fit_is_not_joined(on_ranks):
    def histogram(comm, part):
        return comm.allreduce(np.bincount(part.neighbors % 4, minlength=4))

    def at_the_root(comm, part):
        comm.Reduce(np.bincount(part.neighbors % 4, minlength=4), total := np.zeros(4, int))
        return total

    for function in (histogram, at_the_root):
        assert on_ranks(function, RING, 2).value.tolist() == [4] * 4
    assert on_ranks(lambda comm, part: part.degrees, RING, 2).value.tolist() == [2] * 8
    assert on_ranks(histogram, RING, 2, assemble="vertices").value.tolist() == [4] * 8
    with pytest.raises(lk.InputError, match="one entry for each"):
        on_ranks(histogram, RING, 3, assemble="vertices")
    assert on_ranks(lambda comm, part, assemble: assemble, RING, 2, assemble=5).value == 5


def test_a_study_of_numbers(cluster, tmp_path):
    study = lk.scaling(
        pi, lambda n: n, [1], sizes=[100, 1000], serial=serial_pi,
        project=[8], network="ethernet", repeats=1, cluster=cluster,
    )  # fmt: skip
    study.save(tmp_path / "pi.json")
    table = lk.Study.load(tmp_path / "pi.json").table
    assert Counter(table.graph) == {"100": 3, "1,000": 3} and table.verified.all()


def test_an_inexact_program_states_a_tolerance_or_a_verifier():
    def study(**more):
        how = {"project": True, "network": "ethernet", "repeats": 1}
        return lk.scaling(mpi_darts, 64_000, [64], serial=darts, **how, **more)

    assert study(verify=0.02).complete
    assert study(verify=lambda n, value: abs(value - math.pi) < 10 / n**0.5).complete
    for more in ({}, {"verify": 1e-7}, {"verify": lambda n, value: value > 4}):
        with pytest.raises(lk.WrongAnswer, match="verif"):
            study(**more)
    with pytest.raises(lk.InputError, match="tolerance"):
        study(verify="yes")


def test_the_panel_takes_any_problem(cluster):
    figure = lk.panel(pi, 1000, workers=4, cluster=cluster, serial=serial_pi, network="ethernet")
    assert "pi on 1,000" in figure.get_supxlabel()


class Plain:
    def __init__(self, x):
        self.x = x


@pytest.mark.parametrize(
    "got, expected, tolerance, alike",
    [
        ({1, 2}, {2, 1}, None, True),
        ({1}, {2}, None, False),
        (Plain(np.ones(2)), Plain(np.ones(2)), None, True),
        (Plain(1), Plain(2), None, False),
        (np.array([np.nan, 1]), np.array([np.nan, 1]), None, True),
        (np.array([[100, 1]]), np.array([[100, 0]]), 0.02, True),
        (np.array([[100, 3]]), np.array([[100, 0]]), 0.02, False),
        (10**30 + 1, 10**30, None, False),
        ([1, 2], np.array([1, 2]), None, True),
        (None, 0, None, False),
    ],
)
def test_values_of_any_kind_are_compared(got, expected, tolerance, alike):
    assert (difference(got, expected, tolerance=tolerance) is None) == alike


def test_blas_gets_one_thread_and_gets_its_own_back(on_ranks):
    def blas(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = blas()
    assert lk.run(blas, 0).value == on_ranks(blas, 0, 1).value == {1} and blas() == before


def test_a_pool_of_one_thread_is_no_measurement_of_two():
    code = "import labkit as lk; print(lk.run(lambda n, threads: n, 1, workers=2).kind)"
    env = os.environ | {"NUMBA_NUM_THREADS": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env) == b"oversubscribed\n"
