"""Three programs of Grama et al., "Introduction to Parallel Computing", with `sleep` as their work.

A size is the number of operations, each of which takes a second. Nothing here is noisy.
"""

import inspect
import math
import time

import numpy as np
import pytest

import labkit as lk

LATENCY = 3.0  # seconds
WORD = 0.5  # seconds for 8 bytes
BOTH = lk.Network(LATENCY, 8 / WORD, overhead=0)
ONLY_LATENCY = lk.Network(LATENCY, 1e30, overhead=0)


def serial(operations):
    if not inspect.isbuiltin(time.sleep):  # the measured serial row is not used, and need not wait
        time.sleep(operations)


def tree_sum(comm, n):
    time.sleep(n / comm.size)
    distance = 1
    while distance < comm.size:
        if comm.rank & distance:
            return comm.Send(np.zeros(1), comm.rank - distance)
        comm.Recv(np.zeros(1), comm.rank + distance)
        time.sleep(1)
        distance *= 2


def matrix_vector_by_rows(comm, operations):
    n = math.isqrt(operations)
    own = np.zeros(8 * n // comm.size, np.uint8)
    comm.Allgather(own, np.zeros(len(own) * comm.size, np.uint8))
    time.sleep(operations / comm.size)


def cannon(comm, operations):
    side = math.isqrt(comm.size)
    grid = comm.Create_cart([side, side], [True, True]) if side > 1 else None
    started = lk.MPI.Wtime()
    block = np.zeros(round(operations ** (2 / 3)) // comm.size)
    for _ in range(side):
        time.sleep(operations / comm.size / side)
        for direction in (0, 1) if grid else ():
            source, destination = grid.Shift(direction, -1)
            grid.Sendrecv_replace(block, destination, source=source)
    return lk.MPI.Wtime() - started


@pytest.mark.parametrize("p", [4, 16, 64])
def test_the_textbook_times(p):
    n = 64
    rounds = math.log2(p)
    summed = lk.project(tree_sum, n, p, network=BOTH)
    assert summed.seconds == pytest.approx(n / p + rounds * (LATENCY + WORD + 1), rel=0.01)

    product = lk.project(matrix_vector_by_rows, n**2, p, network=BOTH)
    expected = n**2 / p + LATENCY * rounds + WORD * n * (p - 1) / p
    assert product.seconds == pytest.approx(expected, rel=0.01)

    shifting = 2 * math.sqrt(p) * (LATENCY + WORD * n**2 / p)
    multiplied = lk.project(cannon, n**3, p, network=BOTH)
    assert multiplied.value == pytest.approx(n**3 / p + shifting, rel=0.001)


def shifts_only(comm, operations):
    """Cannon's steps on a grid that is known already, and with blocks that cost only latency."""
    side = math.isqrt(comm.size)
    row, column = divmod(comm.rank, side)
    for _ in range(side):
        time.sleep(operations / comm.size / side)
        left, right = (row * side + (column + d) % side for d in (-1, 1))
        comm.Sendrecv_replace(np.zeros(1), left, source=right)
        up, down = ((row + d) % side * side + column for d in (-1, 1))
        comm.Sendrecv_replace(np.zeros(1), up, source=down)


@pytest.mark.parametrize(
    "program, ranks, network, law, size_at",
    [
        (tree_sum, [4, 8, 16, 32, 64], ONLY_LATENCY, "p log p", lambda p: 4 * p * np.log2(p)),
        (shifts_only, [4, 16, 36, 64], ONLY_LATENCY, "p^1.5", lambda p: 2 * LATENCY * p**1.5),
        (
            matrix_vector_by_rows,
            [32, 64, 128, 256],
            lk.Network(0, 8 / 4, overhead=0),
            "p^2",
            lambda p: (4 * (p - 1)) ** 2,
        ),
    ],
)
def test_the_search_finds_the_textbook_laws(program, ranks, network, law, size_at):
    study = lk.isoefficiency(
        program, lambda n: n, [], project=ranks, serial=serial, network=network, repeats=1,
        seconds=500, first_size=4096,
    )  # fmt: skip
    found = study.isoefficiency()
    assert found["size"].tolist() == pytest.approx(size_at(np.array(ranks)).tolist(), rel=0.02)
    fit = study.exponent().iloc[0]
    assert fit.law == law and fit.low < fit.exponent < fit.high
    legend = study.plot("isoefficiency").axes[0].get_legend_handles_labels()[1]
    assert any(label.endswith(f"law {law}") for label in legend)


def search(family=lambda n: n, program=tree_sum, **more):
    how = {"serial": serial, "network": ONLY_LATENCY, "repeats": 1, "project": [4, 8]} | more
    return lk.isoefficiency(program, family, [], **how)


def test_the_search_goes_down_until_the_family_fails_and_says_so():
    def from_1024(n):
        if n < 1024:
            raise ValueError("too small for me")
        return n

    study = search(from_1024, first_size=4096, seconds=500)
    assert sorted(set(study.table["size"])) == [1024, 4096, 16384] and study.complete
    assert "Size 256 could not be run: too small for me" in study.caption


def half_is_serial(comm, n):
    time.sleep(n / 2 + n / 2 / comm.size)


def test_a_search_that_cannot_succeed_ends_at_its_budget():
    hurried = search(program=half_is_serial, seconds=1e-3)
    assert hurried.table["size"].nunique() == 2 and "lack of time" in hurried.caption
    assert set(hurried.isoefficiency().status) == {"not reached"}
    assert hurried.exponent().exponent.isna().all()

    def ones(n):
        assert n <= 2**25, "this is far beyond the budget"
        return np.ones(n)

    frugal = search(
        ones,
        lambda comm, array: half_is_serial(comm, len(array)),
        serial=lambda array: serial(len(array)),
        project=[4],
        first_size=2**16,
        seconds=500,
        max_bytes=300 * 2**20,
    )
    assert "lack of memory" in frugal.caption and frugal.table["size"].max() <= 2**23


@pytest.mark.parametrize(
    "more, message",
    [
        ({"efficiency": 50}, "between 0 and 1"),
        ({"seconds": 0}, "positive"),
        ({"sizes": [1]}, "lk.scaling"),
        ({"family": 1000}, "function from size"),
        ({"project": False}, "more than one worker"),
        ({"first_size": 0.5}, "whole number"),
    ],
)
def test_bad_arguments(more, message):
    with pytest.raises(lk.InputError, match=message):
        search(**more)
