"""Random sequences of valid MPI calls give the same values and traffic on real and virtual ranks.

All ranks draw the same random numbers from `plan`, so that their calls fit together.
"""

import random

import numpy as np
import pytest

import labkit as lk
from labkit import MPI

DTYPES = ["i1", "i4", "i8", "u2", "f4", "f8"]


def numbers(comm, count, dtype):
    """Small and whole, so that the order of a sum does not matter."""
    return ((np.arange(count) * 3 + comm.rank * 5) % 11).astype(dtype)


def spelled(plan, array):
    """One of mpi4py's ways to write a buffer."""
    datatype = MPI.Datatype.fromcode(array.dtype.char)
    return plan.choice([array, [array, datatype], (array, array.dtype.char)])


def call(comm, plan, name, *arguments):
    """A collective in its blocking, non-blocking or persistent form."""
    form = plan.randrange(3)
    if form == 0:
        getattr(comm, name)(*arguments)
    elif form == 1:
        finish(plan, [getattr(comm, "I" + name.lower())(*arguments)])
    else:
        request = getattr(comm, name + "_init")(*arguments)
        request.Start()
        request.Wait()  # MPICH's Testall fails on a persistent collective
        request.Free()


def finish(plan, requests):
    way = plan.choice(["Wait", "Test", "Waitall", "Testall", "any", "some"])
    if way in ("Wait", "Test"):
        for request in requests:
            while not getattr(request, way)():
                pass
    elif way == "any":
        while MPI.Request.Waitany(requests) != MPI.UNDEFINED:
            pass
    elif way == "some":
        some = plan.choice([MPI.Request.Waitsome, MPI.Request.Testsome])
        while some(requests) is not None:
            pass
    else:
        while not getattr(MPI.Request, way)(requests):
            pass


def partners(comm, plan):
    """Where to send and whom to hear from; at the ends of a chain, nobody."""
    shift, is_ring = plan.randrange(comm.size), plan.random() < 0.7
    ends = comm.rank + shift, comm.rank - shift
    return [r % comm.size if is_ring or 0 <= r < comm.size else MPI.PROC_NULL for r in ends]


def send_arrays(comm, plan):
    (dest, source), dtype, tag = partners(comm, plan), plan.choice(DTYPES), plan.randrange(9)
    data = numbers(comm, plan.choice([0, 1, 7, 9000]), dtype)
    room, status = np.ones(len(data) + plan.randrange(3), dtype), MPI.Status()
    if plan.random() < 0.4 and source != MPI.PROC_NULL:
        source = MPI.ANY_SOURCE
    sending = spelled(plan, data), dest, tag
    receiving = spelled(plan, room), source, plan.choice([tag, MPI.ANY_TAG])
    way = plan.choice(["Isend", "Issend", "Ibsend", "ready", "both", "replace", "init", "probe"])
    if way == "both":
        comm.Sendrecv(*sending, *receiving, status)
    elif way == "replace":
        comm.Sendrecv_replace(*sending, *receiving[1:], status)
    elif way == "ready":
        request = comm.Irecv(*receiving)
        comm.Barrier()
        getattr(comm, plan.choice(["Send", "Ssend", "Rsend", "Bsend"]))(*sending)
        request.Wait(status)
    elif way == "init":
        requests = [comm.Recv_init(*receiving), comm.Send_init(*sending)]
        for _ in range(2):
            data += 1
            MPI.Prequest.Startall(requests)
            finish(plan, requests)
        for request in requests:
            request.Free()
    elif way == "probe":
        request = comm.Isend(*sending)
        comm.Mprobe(*receiving[1:], status).Recv(room)
        request.Wait()
    else:
        finish(plan, [getattr(comm, way)(*sending), comm.Irecv(*receiving)])
    comm.Barrier()  # or a wildcard could match a message of the next step
    envelope = source != MPI.PROC_NULL and (status.source, status.tag, status.count)
    return data.tolist(), room.tolist(), envelope


def send_objects(comm, plan):
    (dest, source), tags = partners(comm, plan), [plan.randrange(3) for _ in range(4)]
    start = getattr(comm, plan.choice(["isend", "issend", "ibsend"]))
    requests = [start({"from": comm.rank, "i": i}, dest, tag) for i, tag in enumerate(tags)]
    plan.shuffle(tags)
    got = [comm.recv(None, source, tags[0])]
    got += MPI.Request.waitall([comm.irecv(None, source, tag) for tag in [*tags[1:3], MPI.ANY_TAG]])
    finish(plan, requests)
    return got, comm.sendrecv("x" * comm.rank, dest, source=source)


def derived_datatype(comm, plan):
    basic, (dest, source) = MPI.DOUBLE, partners(comm, plan)
    six = [
        lambda: basic.Create_contiguous(6),
        lambda: basic.Create_vector(3, 2, 4),
        lambda: basic.Create_indexed([1, 3, 2], [9, 0, 5]),
        lambda: basic.Create_subarray([4, 5], [2, 3], [1, 2]),
        lambda: MPI.Datatype.Create_struct([2, 4], [8, 64], [basic, basic]),
    ]
    sent, received = plan.choice(six)().Commit(), plan.choice(six)().Commit()
    data, room = numbers(comm, 20 * comm.size, "f8"), np.zeros(20 * comm.size)
    ends = [data, 1, sent], plan.choice([[room, 1, received], [room, 6, basic]])
    name = plan.choice(["Sendrecv", "Allgather", "Alltoall", "Gather", "Scatter"])
    if name == "Sendrecv":
        comm.Sendrecv(ends[0], dest, 0, ends[1], source)
    else:
        call(comm, plan, name, *ends)
    sent.Free()
    received.Free()
    return room.tolist()


def equal_blocks(comm, plan):
    count, dtype, root = plan.choice([0, 1, 3]), plan.choice(DTYPES), plan.randrange(comm.size)
    one, every = numbers(comm, count, dtype), numbers(comm, count * comm.size, dtype) + 1
    part, whole, other = spelled(plan, one), spelled(plan, every), every + 1
    in_place = plan.random() < 0.4
    at_root = MPI.IN_PLACE if in_place and comm.rank == root else part
    choices = [
        ("Bcast", part, root),
        ("Gather", at_root, whole, root),
        ("Scatter", whole, at_root, root),
        ("Allgather", MPI.IN_PLACE if in_place else part, whole),
        ("Alltoall", MPI.IN_PLACE if in_place else other, whole),
    ]
    call(comm, plan, *plan.choice(choices))
    return one.tolist(), every.tolist()


def varying_blocks(comm, plan):
    p, r, dtype, root = comm.size, comm.rank, plan.choice(DTYPES), plan.randrange(comm.size)
    table = np.array([[plan.randrange(4) for _ in range(p)] for _ in range(p)])
    places, datatype = 4 * np.array(plan.sample(range(p), p)), MPI.Datatype.fromcode(dtype)
    one, data = numbers(comm, table[0, r], dtype), numbers(comm, 4 * p, dtype)
    room, form, in_place = data + 20, plan.randrange(3), plan.random() < 0.3

    def v(array, counts):
        forms = [array, counts], [array, (counts, places)], [array, list(counts), places, datatype]
        return forms[form]

    def w(array, counts):
        return [array, counts, places * array.itemsize, [datatype] * p]

    at_root = MPI.IN_PLACE if in_place and r == root else one
    choices = [
        ("Gatherv", at_root, v(room, table[0]), root),
        ("Scatterv", v(data, table[0]), at_root, root),
        ("Allgatherv", MPI.IN_PLACE if in_place else one, v(room, table[0])),
        ("Alltoallv", v(data, table[r]), v(room, table[:, r])),
        ("Alltoallv", MPI.IN_PLACE, v(room, np.minimum(table, table.T)[r])),
        ("Alltoallw", w(data, table[r]), w(room, table[:, r])),
    ]
    call(comm, plan, *plan.choice(choices))
    return one.tolist(), room.tolist()


def keep_the_first(first, second, datatype):
    """Associative, but not commutative."""
    second[:] = first


def reduction(comm, plan):
    p, r, dtype, root = comm.size, comm.rank, plan.choice(DTYPES), plan.randrange(comm.size)
    own = MPI.Op.Create(keep_the_first, commute=False)
    op, counts = plan.choice([MPI.SUM, MPI.MAX, MPI.MIN, own]), plan.choices(range(1, 4), k=p)
    data = numbers(comm, p * sum(counts), dtype)
    room, in_place = data + 1, plan.random() < 0.3
    source = MPI.IN_PLACE if in_place else data
    choices = [
        ("Reduce", source if r == root else data, room, op, root),
        *[(name, source, room, op) for name in ("Allreduce", "Scan", "Exscan")],
        ("Reduce_scatter_block", data, room[: sum(counts)], op),
        ("Reduce_scatter", data[: sum(counts)], room[: counts[r]], counts, op),
        ("Reduce_scatter", data[: sum(counts)], room[: counts[r]], None, op),
    ]
    call(comm, plan, *(chosen := plan.choice(choices)))
    own.Free()
    return None if chosen[0] == "Exscan" and r == 0 else room.tolist()


def object_collective(comm, plan):
    root, mine = plan.randrange(comm.size), [comm.rank] * plan.randrange(1, 4)
    each = [(mine, "x" * r) for r in range(comm.size)]
    op = plan.choice([MPI.SUM, MPI.MAX, lambda a, b: b + a])
    choices = [
        *[(name, each, root) for name in ("bcast", "gather", "scatter")],
        *[(name, each) for name in ("allgather", "alltoall")],
        *[(name, mine, op) for name in ("allreduce", "scan", "exscan")],
        ("reduce", mine, op, root),
    ]
    name, *arguments = plan.choice(choices)
    return getattr(comm, name)(*arguments)


def neighbors(comm, plan):
    p, r = comm.size, comm.rank
    edges = [(a, b) for a in range(p) for b in range(p) if plan.random() < 0.5]
    if plan.random() < 0.5:
        dims = MPI.Compute_dims(p, 2)
        # MPI libraries differ on the order of two edges between the same two ranks.
        topology = comm.Create_cart(dims, [plan.random() < 0.5 and n > 2 for n in dims])
    else:
        ins, outs = [a for a, b in edges if b == r], [b for a, b in edges if a == r]
        topology = comm.Create_dist_graph_adjacent(ins, outs)
    ins, outs = topology.degrees
    data, room = numbers(comm, 2 * outs, "i4"), np.full(2 * ins, -1, "i4")
    choices = [
        ("Neighbor_allgather", numbers(comm, 2, "i4"), room),
        ("Neighbor_allgatherv", numbers(comm, 1, "i4"), [room, [1] * ins]),
        ("Neighbor_alltoall", data, room),
        ("Neighbor_alltoallv", [data, [1] * outs], [room, [1] * ins]),
    ]
    call(topology, plan, *plan.choice(choices))
    objects = topology.neighbor_allgather(r), topology.neighbor_alltoall(data[::2].tolist())
    return room.tolist(), objects, topology.inoutedges


def smaller_communicator(comm, plan):
    p, r = comm.size, comm.rank
    colors, keys = plan.choices([0, 1, MPI.UNDEFINED], k=p), plan.choices(range(3), k=p)
    group = comm.group.Incl(plan.sample(range(p), plan.randint(1, p)))
    choices = [
        comm.Dup,
        lambda: comm.Split(colors[r], keys[r]),
        lambda: comm.Create(group),
        lambda: comm.Create_group(group),
        lambda: comm.Create_cart(MPI.Compute_dims(p, 2)).Sub([keys[0] > 0, keys[0] < 2]),
    ]
    part, seed = plan.choice(choices)(), plan.random()
    return None if part == MPI.COMM_NULL else (part.rank, part.size, steps(part, seed, 2))


STEPS = [
    *(send_arrays, send_objects, derived_datatype, equal_blocks, varying_blocks, reduction),
    *(object_collective, neighbors, smaller_communicator),
]


def steps(comm, seed, count):
    plan = random.Random(seed)
    return [(step.__name__, step(comm, plan)) for step in plan.choices(STEPS, k=count)]


def random_program(comm, seeds):
    MPI.Attach_buffer(bytearray(10**6))
    seen = [steps(comm, seed, 8) for seed in seeds]
    MPI.Detach_buffer()
    return seen


@pytest.mark.parametrize(
    "p, seeds", [(1, range(15)), (2, range(15, 45)), (3, range(45, 60)), (4, range(60, 70))]
)
def test_random_calls_agree(cluster, p, seeds):
    real = lk.run(random_program, seeds, "mpi", p, cluster=cluster, assemble="all")
    virtual = lk.project(random_program, seeds, p, network="ethernet", assemble="all")
    assert virtual.value == real.value
    assert virtual.trace.bytes_sent.tolist() == real.trace.bytes_sent.tolist()
    assert np.array_equal(virtual.trace.collectives, real.trace.collectives)


BAD_CALLS = {
    "no such rank": lambda comm: comm.Send(np.ones(1), 2),
    "no such root": lambda comm: comm.Bcast(np.ones(1), 2),
    "negative tag": lambda comm: comm.send(1, 0, -5),
    "list for a buffer": lambda comm: comm.Bcast([1, 2, 3, 4, 5]),
    "strided array": lambda comm: comm.Bcast(np.ones(4)[::2]),
    "read-only buffer": lambda comm: comm.Irecv(b"abc", 0),
    "short buffer": lambda comm: comm.Sendrecv(np.ones(3), comm.rank, 0, np.ones(2)),
    "uneven blocks": lambda comm: comm.Alltoall(np.ones(3), np.ones(3)),
    "too few counts": lambda comm: comm.Allgatherv(np.ones(1), [np.ones(2), [1]]),
    "too few objects": lambda comm: comm.alltoall([1]),
    "unequal counts": lambda comm: comm.Allreduce(np.ones(2), np.ones(3)),
    "bits of floats": lambda comm: comm.Allreduce(np.ones(1), np.ones(1), MPI.BAND),
    "function for an op": lambda comm: comm.Allreduce(np.ones(1), np.ones(1), max),
    "not committed": lambda comm: comm.Send([np.ones(4), 1, MPI.DOUBLE.Create_vector(2, 1, 2)], 0),
    "grid too large": lambda comm: comm.Create_cart([2, 2]),
    "no such member": lambda comm: comm.group.Incl([2]),
    "freed communicator": lambda comm: (twin := comm.Dup()).Free() or twin.Barrier(),
    "bad persistent request": lambda comm: comm.Send_init(np.ones(1), 2).Start(),
}


def accepted_calls(comm, problem):
    accepted = []
    for name, bad_call in BAD_CALLS.items():
        try:
            bad_call(comm)
        except (MPI.Exception, TypeError, ValueError, BufferError):
            continue
        accepted.append(name)
    return accepted


def test_bad_calls_fail_on_both_kinds_of_rank(cluster):
    assert lk.run(accepted_calls, 0, "mpi", 2, cluster=cluster, assemble="all").value == [[], []]
    assert lk.project(accepted_calls, 0, 2, network="ethernet", assemble="all").value == [[], []]
