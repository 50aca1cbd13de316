"""Real MPI is the oracle for virtual ranks: the same programs must give the same results."""

import sys
import warnings

import numpy as np
import pytest
from support import PARTITIONS

import labkit as lk
from labkit import MPI
from labkit.algorithms.comparing import difference
from labkit.runtime.job import sample_graph

TINY = sample_graph()
SLOW = lk.Network(latency=1000.0, bandwidth=1e-3, overhead=0)  # so slow that computing is nothing


def project(function, workers, graph=TINY, **options):
    return lk.project(function, graph, workers, **{"network": "ethernet"} | options)


def buffer_collectives(comm, part, start):
    r, p, seen = comm.rank, comm.size, []
    mine, counts = np.arange(2 * p) * (r + 1) % 7, np.arange(p) % 3
    total, last = counts.sum(), p - 1

    def call(name, *arguments, out=None, **named):
        if start:
            getattr(comm, "I" + name.lower())(*arguments, **named).Wait()
        else:
            getattr(comm, name)(*arguments, **named)
        seen.append(None if out is None else out.tolist())

    def room(size):
        return np.full(size, -1)

    call("Barrier")
    call("Bcast", out := mine.copy(), root=last, out=out)
    for op in (MPI.SUM, MPI.MAX, MPI.BXOR):
        call("Allreduce", mine, out := room(2 * p), op, out=out)
    call("Allreduce", MPI.IN_PLACE, out := mine.copy(), op=MPI.MIN, out=out)
    call("Reduce", mine, out := room(2 * p) if r == last else None, root=last, out=out)
    call(
        "Reduce", MPI.IN_PLACE if r == 0 else mine, out := mine.copy() if r == 0 else None, out=out
    )
    call("Scan", mine, out := room(2 * p), out=out)
    call("Exscan", mine, out := room(2 * p), out=out if r else None)
    call("Gather", mine[:2], out := room(2 * p), root=last, out=out)
    call("Gatherv", mine[: counts[r]], [out := room(total), counts], out=out)
    call("Scatter", mine, out := room(2), root=last, out=out)
    call("Scatterv", [mine, counts, np.arange(p), MPI.LONG], out := room(counts[r]), out=out)
    call("Allgather", [mine, 2, MPI.LONG], out := room(2 * p), out=out)
    call("Allgather", MPI.IN_PLACE, out := mine.copy(), out=out)
    call("Allgatherv", mine[: counts[r]], [out := room(2 * p), (counts, 2 * np.arange(p))], out=out)
    call("Alltoall", mine, out := room(2 * p), out=out)
    call("Alltoall", MPI.IN_PLACE, out := mine.copy(), out=out)
    call(
        "Alltoallv", [mine, list(counts)], [out := room(2 * p), [counts[r]] * p, MPI.LONG], out=out
    )
    call("Reduce_scatter_block", mine, out := room(2), out=out)
    call("Reduce_scatter", mine[:total], out := room(counts[r]), list(counts), out=out)
    return comm.gather(seen)


def object_collectives(comm, part):
    r, p = comm.Get_rank(), comm.Get_size()
    shared = comm.bcast([r], root=p - 1)
    shared.append(r)  # must not show on another rank
    comm.barrier()
    return comm.gather([
        shared, comm.allreduce(r), comm.allreduce([r]), comm.reduce(r, op=MPI.MAX, root=1),
        comm.allreduce((r % 2, r), op=MPI.MINLOC), comm.allreduce(r, op=lambda a, b: a + b + 1),
        comm.scan(r), comm.exscan(r), comm.allgather({"r": r}), comm.gather(r, root=1),
        comm.scatter([f"to {j}" for j in range(p)] if r == 0 else None),
        comm.alltoall([(r, j) for j in range(p)]),
    ])  # fmt: skip


def point_to_point(comm, part):
    r, p, status = comm.rank, comm.size, MPI.Status()
    right, left, big, got = (r + 1) % p, (r - 1) % p, np.full(5000, r), np.zeros(5000, int)
    comm.send("first", right, tag=1)
    comm.send("second", right, tag=1)
    comm.Send(big[:3], right, tag=2)
    comm.Probe(MPI.ANY_SOURCE, 2, status)
    seen = [status.Get_source(), status.tag, status.Get_count(MPI.LONG)]
    comm.Recv(got, left, 2)
    seen += [got[:4].tolist(), comm.recv(source=left), comm.irecv(source=left, tag=1).wait()]
    MPI.Request.Waitall([comm.Irecv(got, left), comm.Isend(big, right)])
    seen.append(int(got.sum()))
    comm.Sendrecv(big + 1, left, recvbuf=got, source=right)
    seen += [int(got.sum()), comm.sendrecv(r, right, source=left)]
    request = comm.issend(r, right, tag=5)
    while not comm.Iprobe(left, 5):
        pass
    seen.append(comm.recv(source=left, tag=5))
    while not request.Test():
        pass
    comm.Send(big, MPI.PROC_NULL)
    return comm.gather([*seen, comm.recv(source=MPI.PROC_NULL), type(MPI.Wtime())])


def unusual_but_correct(comm, part):
    r, p = comm.rank, comm.size
    comm.Bcast(letters := np.array([str(r), "b"]), root=1)
    column, got = MPI.DOUBLE.Create_vector(2, 1, 2).Commit(), np.zeros(3)
    receive = comm.Recv_init([got, 1, column], (r - 1) % p)
    send = comm.Send_init([np.full(3, r + 1.0), 1, column], (r + 1) % p)
    column.Free()
    MPI.Prequest.Startall([receive, send])
    while not receive.Get_status():
        pass
    seen = [letters.tolist(), got.tolist(), comm.bcast(MPI.COMM_WORLD).rank]
    for request in (receive, send):
        request.Wait()
        request.Free()
    return comm.gather(seen)


@pytest.mark.parametrize(
    "program, options, p",
    [
        (buffer_collectives, {"start": False}, 2),
        (buffer_collectives, {"start": False}, 3),
        pytest.param(buffer_collectives, {"start": False}, 8, marks=pytest.mark.slow),
        (buffer_collectives, {"start": True}, 2),
        (buffer_collectives, {"start": True}, 3),
        pytest.param(buffer_collectives, {"start": True}, 8, marks=pytest.mark.slow),
        *[(object_collectives, {}, p) for p in (2, 3, 8)],
        *[(point_to_point, {}, p) for p in (2, 3, 8)],
        *[(unusual_but_correct, {}, p) for p in (2, 3, 8)],
    ],
)
def test_mpi_calls_behave_as_on_real_ranks(cluster, program, options, p):
    real, virtual = (
        lk.run(program, TINY, "mpi", p, cluster=cluster, **options),
        project(program, p, **options),
    )
    assert virtual.value == real.value
    assert virtual.trace.bytes_sent.tolist() == real.trace.bytes_sent.tolist()


@pytest.mark.parametrize("name", lk.ALGORITHMS)
@pytest.mark.parametrize("p, partition", list(zip([2, 3, 8, 3], PARTITIONS, strict=True)))
def test_every_algorithm_gives_the_real_value_and_bytes(cluster, name, p, partition):
    graph = lk.generators.rmat(8, 6, directed=True)
    graph.colors = np.arange(graph.n) % 5
    options = {"partition": partition, **lk.ALGORITHMS[name].example}
    real, virtual = (
        lk.run(name, graph, "mpi", p, cluster=cluster, **options),
        project(name, p, graph, **options),
    )
    assert difference(virtual.value, real.value) is None and virtual.verify()
    assert virtual.trace.bytes_sent.tolist() == real.trace.bytes_sent.tolist()
    assert (
        virtual.trace.bytes_sent.any() and virtual.trace.work.tolist() == real.trace.work.tolist()
    )
    assert virtual.kind == "projected"


def test_a_file_that_keeps_the_world_gets_each_runs_own(cluster, tmp_path):
    (tmp_path / "keeps_world.py").write_text("from mpi4py import MPI\ncomm = MPI.COMM_WORLD\n")

    def count_ranks(comm, folder):
        sys.path.append(folder)
        import keeps_world

        sys.path.remove(folder)
        return keeps_world.comm.allreduce(1)

    for p in (2, 3):
        assert lk.run(count_ranks, str(tmp_path), "mpi", p, cluster=cluster).value == p
        assert project(count_ranks, p, str(tmp_path)).value == p


def ring(comm, part):
    if comm.rank:
        comm.Recv(np.empty(100), comm.rank - 1)
    if comm.rank < comm.size - 1:
        comm.Send(np.empty(100), comm.rank + 1)


def to_neighbors_only(comm, part):
    counts = (abs(np.arange(comm.size) - comm.rank) == 1).astype(int)
    comm.Alltoallv([np.ones(2), counts], [np.empty(2), counts])


def fan_out(comm, part):
    if comm.rank:
        comm.Recv(np.empty(2000), 0)
    else:
        MPI.Request.Waitall([comm.Isend(np.empty(2000), r) for r in range(1, comm.size)])


@pytest.mark.parametrize(
    "program, latencies, nbytes",
    [
        (lambda comm, part: comm.Barrier(), 3, 0),
        (lambda comm, part: comm.Bcast(np.empty(100)), 3, 3 * 800),
        (lambda comm, part: comm.Allreduce(np.ones(100), np.empty(100)), 3, 3 * 800),
        (lambda comm, part: comm.Gather(np.empty(100), np.empty(800)), 3, 7 * 800),
        (lambda comm, part: comm.Allgather(np.empty(100), np.empty(800)), 3, 7 * 800),
        (lambda comm, part: comm.Alltoall(np.empty(800), np.empty(800)), 2, 7 * 800),
        (lambda comm, part: comm.Reduce(np.ones(800), np.empty(800)), 6, 2 * 7 * 800),
        (to_neighbors_only, 1, 2 * 8),
        (lambda comm, part: comm.Alltoall(np.empty(8), np.empty(8)), 3, 3 * 8 * 4),
        (ring, 7, 7 * 800),
        (fan_out, 1, 7 * 16_000),
    ],
)
def test_textbook_costs_on_eight_ranks(program, latencies, nbytes):
    seconds = project(program, 8, network=SLOW).seconds
    assert seconds == pytest.approx(1000 * (latencies + nbytes), abs=5)


def test_repricing_runs_nothing_again(capsys):
    first = project(lambda comm, part: print(comm.rank) or ring(comm, part), 3)
    again = first.reprice(SLOW)
    assert capsys.readouterr().out.split() == ["0", "1", "2"]
    assert again.seconds == pytest.approx(2 * 801_000, abs=5)
    assert again.trace.seconds[2, 1:] == pytest.approx([801_000, 801_000], abs=5)
    assert again.reprice("ethernet").seconds == first.seconds


def head_to_head(comm, part):
    comm.Send(np.empty(5000), dest=1 - comm.rank)
    comm.Recv(np.empty(5000), source=1 - comm.rank)


def wrong_collective(comm, part):
    if comm.rank == 0:
        comm.bcast(1)
    else:
        comm.allreduce(1)


def polls_forever(comm, part):
    while not comm.Iprobe(source=1 - comm.rank, tag=4):
        pass


@pytest.mark.parametrize(
    "program, message",
    [
        (
            head_to_head,
            r"rank 0 waits in Send\(dest=1\) for rank 1 to receive"
            r"\s+at line \d+ of head_to_head.*comm.Send.*rank 1 waits",
        ),
        (
            wrong_collective,
            r"rank 0 called bcast\(root=0\), rank 1 called allreduce"
            r".*comm.bcast\(1\).*comm.allreduce\(1\)",
        ),
        (polls_forever, r"rank 0 waits in Iprobe\(source=1, tag=4\)"),
        (
            lambda comm, part: comm.rank or comm.Barrier(),
            "rank 0 waits in Barrier.*rank 1 has finished",
        ),
        (lambda comm, part: comm.bcast(1, root=comm.rank), r"root=0.*root=1"),
        (
            lambda comm, part: comm.Bcast(np.empty(1 + comm.rank)),
            "sends 8 bytes where this rank expects 16",
        ),
        (lambda comm, part: comm.allreduce(1, [MPI.SUM, MPI.MAX][comm.rank]), "other arguments"),
    ],
)
def test_deadlocks_and_mismatches_are_explained(program, message):
    with pytest.raises(lk.Deadlock, match=f"(?s){message}"):
        project(program, 2)


def changes_a_buffer_in_flight(comm, part):
    request = comm.Isend(data := np.ones(3), 1 - comm.rank)
    comm.Recv(data, 1 - comm.rank)
    data += 1
    request.Wait()


def never_waits(comm, part):
    comm.Irecv(np.ones(1), 1 - comm.rank)
    comm.Send(np.ones(1), 1 - comm.rank)
    comm.Barrier()


@pytest.mark.parametrize(
    "program, message",
    [
        (lambda comm, part: comm.Spawn("ls"), "do not support comm.Spawn.*real ranks"),
        (lambda comm, part: MPI.Win.Allocate(8, comm=comm), "do not support MPI.Win"),
        (lambda comm, part: MPI.File.Open(comm, "x"), "do not support MPI.File"),
        (lambda comm, part: comm.Abort(3), r"comm.Abort\(3\) was called"),
        (lambda comm, part: comm.Bcast([np.ones(2), 3, MPI.DOUBLE]), "beyond its end"),
        (lambda comm, part: comm.Bcast([np.ones(2), 2, MPI.INT]), "the datatype says int32"),
        (changes_a_buffer_in_flight, "changed before Wait"),
        (never_waits, "never waited for its Irecv"),
        (lambda comm, part: comm.Ibcast(np.ones(1)) and None, "never waited for its Ibcast"),
        (lambda comm, part: comm.Allgatherv(np.ones(2), [np.ones(4), (2, [0, 1])]), "Two blocks"),
        (lambda comm, part: comm.Sendrecv(a := np.ones(2), 0, 0, a), "Use Sendrecv_replace"),
        (lambda comm, part: comm.Allreduce((a := np.ones(3))[:2], a[1:]), "MPI.IN_PLACE"),
        (lambda comm, part: comm.Sendrecv(np.ones(8, bool), 0, 0, np.ones(8)), "bool is sent"),
        (lambda comm, part: comm.Create_cart([1 + comm.rank, 2 - comm.rank]), "other arguments"),
        (lambda comm, part: MPI.Comm.Create_keyval(), "do not support MPI.Comm.Create_keyval"),
        (lambda comm, part: comm.send(1, dest=2), r"no rank 2: the ranks are 0..1"),
        (lambda comm, part: 1 / (1 - comm.rank), "Rank 1 raised ZeroDivisionError"),
        (lambda comm, part: comm.Bcast(np.empty(8)[::2]), "contiguous"),
        (lambda comm, part: comm.Allreduce(a := np.ones(2), a), "MPI.IN_PLACE"),
        (lambda comm, part: comm.Allreduce(np.ones(1, int), np.empty(1)), "dtype=np.int64"),
        (lambda comm, part: comm.Sendrecv(np.ones(1, int), 0, 0, np.empty(1)), "dtype=np.int64"),
        (lambda comm, part: comm.send(1, 0) or comm.Recv(np.empty(9)), "other kind of call"),
        (
            lambda comm, part: comm.allreduce(np.ones(2), MPI.MIN),
            "capitalized call: comm.Allreduce",
        ),
        (lambda comm, part: comm.Allreduce(np.ones(1)), "lower-case one"),
        (lambda comm, part: part.neighbors_of(part.n - 1), r"part.local\(u\)"),
    ],
)
def test_other_mistakes(program, message):
    with pytest.raises(lk.RunError, match=f"(?s){message}"):
        project(program, 2)


def test_a_timeout_stops_virtual_ranks():
    def forever(comm, part):
        while True:
            comm.Barrier()

    with pytest.raises(lk.RunTimeout):
        project(forever, 2, timeout=1)


@pytest.mark.slow
def test_calibration_measures_real_ranks(cluster, tmp_path, monkeypatch):
    if lk.usable_cores() < 2:
        pytest.skip("calibrating takes two cores")
    monkeypatch.setenv("LABKIT_CACHE", str(tmp_path))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        network = lk.Network.calibrate(cluster)
    assert network.latency > 0
    if warned:
        pytest.skip("the machine is too busy for a calibration that is kept")
    assert network.name == "this machine"
    assert lk.project("bfs", TINY, 2).network == network


def test_a_study_measures_then_projects(cluster, tmp_path):
    sizes, most = [300, 3000], min(lk.usable_cores(), 8)
    study = lk.scaling(
        "colorprop", lk.generators.grid, [1, 16, 32], "mpi", sizes=sizes,
        project=True, network="ethernet", repeats=1, cluster=cluster,
    )  # fmt: skip
    table = study.table
    assert table.kind.eq("projected").equals(table.p > most) and table.verified.all()
    slower = study.reprice(SLOW).table
    assert (slower.seconds > table.seconds).equals(table.kind == "projected")
    drawn = {line.get_label(): line for line in study.plot("speedup").axes[0].lines}
    looks = [
        (line.get_linestyle(), line.get_markerfacecolor() == "white") for line in drawn.values()
    ]
    assert ("--", True) in looks and (("-", False) in looks or table.disturbed.any())
    study.save(tmp_path / "s.json")
    assert lk.Study.load(tmp_path / "s.json").table.equals(table)
