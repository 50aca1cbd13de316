"""Programs with one fault each, whose factors follow from their `sleep`s by hand."""

import inspect
import time

import numpy as np
import pytest
from numba import njit, prange

import labkit as lk

NETWORK = lk.Network(10, 1e30, overhead=0)
FOUR = ["computation", "load_balance", "serialization", "transfer"]


def work(seconds):
    lk.count(int(seconds))
    if not inspect.isbuiltin(time.sleep):  # the measured serial row need not wait
        time.sleep(seconds)


def serial(n):
    for _ in range(2):
        work(n / 2)
        lk.step()


def repeats_itself(comm, n):
    for _ in range(5):
        with lk.phase("sweep"):
            work(n / 2 / comm.size)
        lk.step()


def packs_slowly(comm, n):
    with lk.phase("pack"):
        time.sleep(n / comm.size / 2)
    with lk.phase("sweep"):
        work(n / comm.size)


def uneven(comm, n):
    with lk.phase("even"):
        work(n / 2 / comm.size)
    with lk.phase("alone"):
        work(n / 2 * (comm.rank == 0))


def takes_turns(comm, n):
    with lk.phase("chain"):
        if comm.rank:
            comm.Recv(np.empty(0), comm.rank - 1)
        work(n / comm.size)
        if comm.rank + 1 < comm.size:
            comm.Send(np.empty(0), comm.rank + 1)


def chatters(comm, n):
    with lk.phase("sweep"):
        work(n / comm.size)
    with lk.phase("agree"):
        for _ in range(15):
            comm.Barrier()


def study_of(program):
    return lk.scaling(program, 400, [], serial=serial, project=[4], network=NETWORK, repeats=2)


@pytest.mark.parametrize(
    "program, factors, words",
    [
        (repeats_itself, [0.4, 1, 1, 1], ["computation (0.40)", '"sweep"', "5 sweeps against 2"]),
        (
            packs_slowly,
            [2 / 3, 1, 1, 1],
            ["computation (0.67)", '"pack"', "no more", "slower work"],
        ),
        (uneven, [1, 0.4, 1, 1], ["load balance (0.40)", '"alone"', "2.5 times"]),
        (takes_turns, [1, 1, 0.25, 400 / 430], ["serialization (0.25)", '"chain"']),
        (chatters, [1, 1, 1, 0.25], ["transfer (0.25)", '"agree"', "75%"]),
    ],
)
def test_each_fault_lowers_its_own_factor(program, factors, words, tmp_path):
    study = study_of(program)
    row = study.factors().query("p == 4").iloc[0]
    assert row[FOUR].tolist() == pytest.approx(factors, abs=0.005)
    assert row[FOUR].prod() == pytest.approx(study.table.efficiency.iloc[-1])
    assert [word for word in words if word not in study.explain()] == []
    study.save(tmp_path / "s.json")
    loaded = lk.Study.load(tmp_path / "s.json")
    assert loaded == study and loaded.explain() == study.explain()


def test_a_free_network_removes_only_the_transfer():
    free = study_of(chatters).reprice(lk.Network(0, 1e30, overhead=0))
    assert free.factors()[FOUR].to_numpy() == pytest.approx(np.ones((2, 4)), abs=0.005)
    assert "Little is lost" in free.explain()


def test_the_plot_draws_the_factors():
    [ax] = study_of(uneven).plot("factors").axes
    drawn = [line.get_ydata().round(2).tolist() for line in ax.lines if len(line.get_xdata())]
    assert drawn == [[1, 1], [1, 0.4], [1, 1], [1, 1], [1, 0.4]]
    assert len((study_of(uneven) + study_of(chatters)).plot("factors").axes) == 2


@njit(parallel=True)
def parallel_sum(n):
    total = 0
    for i in prange(n):
        total += i
    return total


def mostly_serial(n, threads):
    with lk.phase("read"):
        work(n)
    parallel_sum(100)


def test_code_outside_parallel_loops_is_an_imbalance_of_threads_and_of_hybrids():
    def hybrid(comm, n, threads):
        mostly_serial(n / comm.size, threads)

    both = lk.Algorithm("both", serial, mostly_serial, hybrid)
    study = lk.scaling(both, 400, [], project=[2], threads=[4], network=NETWORK, repeats=1)
    balance = study.factors().set_index(["backend", "p"]).load_balance
    assert [balance["threads", 2], balance["mpi", 8]] == pytest.approx([0.5, 0.25], abs=0.005)
    assert study.explain().count("100% of that outside parallel loops") == 2


def test_a_measured_run_has_only_what_can_be_known(cluster):
    if lk.usable_cores() < 2:
        pytest.skip("two workers are not measured on one core")
    study = lk.scaling("colorprop", lk.load("web:tiny"), [2], cluster=cluster, repeats=1)
    ranks, threads = (row for _, row in study.factors().iterrows())
    known = ranks.computation * ranks.load_balance * ranks.communication
    assert known == pytest.approx(ranks.efficiency)
    assert ranks[FOUR[2:]].isna().all() and threads[FOUR].isna().all()


def test_timings_alone_explain_nothing_and_text_stays_text():
    study = lk.Study.from_timings({2: 6.0}, serial=10.0, cores=2, algorithm="<b>")
    assert study.factors()[FOUR].isna().all(axis=None) and "cannot say why" in study.explain()
    assert "<b>" not in study.explain()._repr_html_()


def test_colorprop_on_a_path_needs_a_sweep_for_each_rank():
    """One serial sweep labels an ascending path, and a second finds nothing more to change."""
    path = lk.Graph.from_edges(range(99_999), range(1, 100_000))
    study = lk.scaling("colorprop", path, [], "mpi", project=[6], network="infiniband", repeats=1)
    account = study.points[-1].account
    assert (account.steps, study.points[-1].baseline.account.steps) == (7, 2)
    assert account.total("work") == 7 * 2 * path.m
