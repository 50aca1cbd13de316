"""What a point is compared with, and the two curves of a study."""

import inspect
import time

import pytest

import labkit as lk

FREE = lk.Network(0, 1e30, overhead=0)


def work(seconds):
    """The real clock gets a ten-thousandth: mixing the clocks would show at once."""
    time.sleep(seconds / 10_000 if inspect.isbuiltin(time.sleep) else seconds)


def slow_serial(n):
    work(3 * n)


def threaded(n, threads):
    work(2 * n)


def shared_out(comm, n):
    work(n / comm.size)


ALL = lk.Algorithm("all", slow_serial, threaded, shared_out)


def speedups(study):
    rows = study.table.query("kind == 'projected'")
    return dict(zip(rows.backend, rows.speedup.round(1), strict=True))


@pytest.mark.parametrize(
    "serial, expected",
    [
        (None, {"threads": 1.5, "mpi": 12}),
        ("fastest", {"threads": 0.5, "mpi": 4}),
        ("one worker", {"threads": 1, "mpi": 4}),
    ],
)
def test_a_projected_point_has_a_baseline_on_its_own_clock(serial, expected, cluster):
    how = {"network": FREE, "repeats": 1, "cluster": cluster}
    study = lk.scaling(ALL, 100, [], project=[4], serial=serial, **how)
    assert speedups(study) == speedups(study.reprice(FREE)) == expected
    assert study.table.backend.tolist() == ["serial", "threads", "mpi"]
    assert ("already 3.0 times as fast" in study.caption) == (serial is None)


def test_relative_speedup_is_one_on_one_worker_of_each_backend(cluster):
    study = lk.scaling(ALL, 100, [1], serial="one worker", repeats=2, cluster=cluster)
    assert study.table.speedup.tolist() == [1, 1, 1]


def test_weak_scaling_keeps_to_one_clock():
    how = {"project": [2, 4], "network": FREE, "repeats": 1}
    study = lk.scaling(ALL, lambda n: n, [], "mpi", sizes=[100], weak=True, **how)
    assert study.weak().weak_efficiency.tolist() == pytest.approx([3, 3], rel=0.01)


def farm(comm, n):
    work(n / (comm.size - 1) * (comm.rank > 0))


def test_a_program_that_needs_two_ranks_is_studied_from_two():
    how = {"project": [2, 5], "network": FREE, "repeats": 1}
    with pytest.raises(lk.RunError, match='ZeroDivision(.|\n)*serial="fewest workers"'):
        lk.scaling(farm, 100, [], serial="one worker", **how)
    study = lk.scaling(farm, 100, [], serial="fewest workers", **how)
    assert study.table[["p", "speedup"]].round(1).values.tolist() == [[2, 2], [5, 8]]
    assert "against 2 workers" in study.caption and "not all busy" in study.caption

    against_serial = lk.scaling(farm, 100, [], serial=work, **how)
    assert against_serial.table.speedup.round(1).tolist() == [1, 1, 4]
    assert "no projection for 1 rank" in against_serial.caption


def test_a_script_that_fails_on_one_rank_is_studied_from_its_fewest(tmp_path):
    file = tmp_path / "farm.py"
    file.write_text(
        "import time\nfrom mpi4py import MPI\ntime.sleep(100 / (MPI.COMM_WORLD.size - 1))"
    )
    study = lk.scaling(lk.script(file), None, [], project=[3, 5], network=FREE, repeats=1)
    assert study.table.speedup.round(1).tolist() == [3, 6]


def test_the_curves_overlap_and_no_line_joins_them(cluster):
    def slower_when_real(comm, n):
        work(n / comm.size * (20 if inspect.isbuiltin(time.sleep) else 1))

    how = {"project": [4, 8], "network": FREE, "repeats": 1, "cluster": cluster}
    study = lk.scaling(slower_when_real, 100, [1], serial=work, **how)
    assert study.table[["p", "kind"]].values.tolist() == [
        [1, "measured"],
        [1, "measured"],
        [4, "projected"],
        [8, "projected"],
    ]
    figure = study.plot("speedup")
    lines = [line for line in figure.axes[0].lines if line.get_label() != "ideal"]
    assert [line.get_xdata().tolist() for line in lines] == [[1], [1, 4, 8]]
    said = figure.get_supxlabel()
    assert ("Disturbed" if study.table.disturbed.any() else "differ by over 20%") in said
    assert study.amdahl().kind.tolist() == ["projected"]
