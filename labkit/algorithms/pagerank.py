"""PageRank: for each vertex, the share of time that a random surfer is there.

With probability `damping` the surfer follows a random out-edge, and otherwise
jumps anywhere. All scores start at 1/n and are updated at once, until the L2
norm of the change is under `tol`. A vertex's *share* is what it sends along
each out-edge: its score divided by its out-degree.

A sink has no edge to follow, and the scores of all sinks are the *dangling
mass*. dangling="spread" shares it among all vertices, as networkx does, and
"drop" loses it.

method="ordered" runs the same loop faster: see tuned/pagerank.py.

Page, Brin, Motwani and Winograd, "The PageRank Citation Ranking" (1999).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange

from labkit.algorithms.arrays import Neighbors, Offsets, Scores, Work
from labkit.algorithms.comparing import difference
from labkit.algorithms.tuned.pagerank import renumbered
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_choice, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, exchange_grouped
from labkit.parallel.ghosts import Ghosts, add_at
from labkit.parallel.mpi_loader import MPI
from labkit.parallel.phases import count, phase, step, tell
from labkit.parallel.schedules import Plan, chunks, edges_of, make_plan


def serial(
    graph: Graph,
    damping: float = 0.85,
    tol: float = 1e-9,
    max_iterations: int = 200,
    dangling: str = "spread",
    min_iterations: int = 1,
    method: str = "plain",
) -> Scores:
    require_options(damping, tol, max_iterations, dangling, method)
    if method == "ordered":
        ordered, numbers = renumbered(graph, threads=1)
        options = (damping, tol, max_iterations, dangling, min_iterations)
        return serial(ordered, *options).take(numbers)

    incoming = graph.reversed()
    scores, shares, new_shares = np.empty((3, graph.n))
    dangling_mass = start(graph.offsets, graph.n, scores, shares)
    iterations = 0
    converged = graph.n == 0
    step()  # only notes the time, for `iteration_seconds`
    while not converged and iterations < max_iterations:
        change, dangling_mass = pull(
            incoming.offsets,
            incoming.neighbors,
            graph.offsets,
            shares,
            base_score(graph.n, damping, dangling, dangling_mass),
            float(damping),
            scores,
            new_shares,
        )
        shares, new_shares = new_shares, shares
        iterations += 1
        converged = iterations >= min_iterations and math.sqrt(change) < tol
        count(len(graph.neighbors))
        step()
    tell(iterations=iterations, converged=converged)
    return scores


@kernel
def start(offsets: Offsets, n: int, scores: Scores, shares: Scores) -> float:
    """Give every vertex the score 1/n. Return the dangling mass."""
    sinks = 0
    for v in range(len(scores)):
        degree = offsets[v + 1] - offsets[v]
        scores[v] = 1 / n
        shares[v] = 1 / n / max(degree, 1)
        sinks += degree == 0
    return sinks / max(n, 1)


def base_score(n: int, damping: float, dangling: str, mass: float) -> float:
    """What every vertex gets from random jumps, and from the dangling mass."""
    if dangling == "spread":
        return (1 - float(damping) + float(damping) * mass) / n
    return (1 - float(damping)) / n


@kernel
def pull(
    offsets: Offsets,
    sources: Neighbors,
    out_offsets: Offsets,
    shares: Scores,
    base: float,
    damping: float,
    scores: Scores,
    new_shares: Scores,
) -> tuple[float, float]:
    """One iteration. Return the squared change, and the new dangling mass."""
    change = 0.0
    dangling_mass = 0.0
    for v in range(len(scores)):
        arrived = 0.0
        for e in edges_of(offsets, v):
            arrived += shares[sources[e]]
        score = base + damping * arrived
        change += (score - scores[v]) ** 2
        scores[v] = score
        degree = out_offsets[v + 1] - out_offsets[v]
        new_shares[v] = score / max(degree, 1)
        dangling_mass += score if degree == 0 else 0.0
    return change, dangling_mass


# Threads: each pulls for its own vertices. All read the last iteration's
# shares and write to another array, so nothing races.


def threaded(
    graph: Graph,
    threads: int,
    damping: float = 0.85,
    tol: float = 1e-9,
    max_iterations: int = 200,
    dangling: str = "spread",
    min_iterations: int = 1,
    schedule: str = "dynamic",
    method: str = "plain",
) -> Scores:
    require_options(damping, tol, max_iterations, dangling, method)
    if method == "ordered":
        ordered, numbers = renumbered(graph, threads)
        options = (damping, tol, max_iterations, dangling, min_iterations)
        return threaded(ordered, threads, *options, schedule).take(numbers)

    incoming = graph.reversed()
    plan = make_plan(incoming.offsets, threads, schedule)
    work = np.zeros(threads, np.int64)
    scores, shares, new_shares = np.empty((3, graph.n))
    dangling_mass = start(graph.offsets, graph.n, scores, shares)
    iterations = 0
    converged = graph.n == 0
    step()
    while not converged and iterations < max_iterations:
        change, dangling_mass = pull_in_parallel(
            incoming.offsets,
            incoming.neighbors,
            graph.offsets,
            shares,
            base_score(graph.n, damping, dangling, dangling_mass),
            float(damping),
            scores,
            new_shares,
            plan,
            work,
        )
        shares, new_shares = new_shares, shares
        iterations += 1
        converged = iterations >= min_iterations and math.sqrt(change) < tol
        step()
    count(work)
    tell(iterations=iterations, converged=converged)
    return scores


@parallel_kernel
def pull_in_parallel(
    offsets: Offsets,
    sources: Neighbors,
    out_offsets: Offsets,
    shares: Scores,
    base: float,
    damping: float,
    scores: Scores,
    new_shares: Scores,
    plan: Plan,
    work: Work,
) -> tuple[float, float]:
    change = 0.0
    mass = 0.0
    for t in prange(len(work)):  # omp parallel reduction(+:change,mass)
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            its_change, its_mass = pull(
                offsets[first:],
                sources,
                out_offsets[first:],
                shares,
                base,
                damping,
                scores[first:end],
                new_shares[first:end],
            )
            change += its_change
            mass += its_mass
            work[t] += offsets[end] - offsets[first]
    return change, mass


# Ranks: each has only the out-edges of its own vertices. In an undirected graph
# those are the in-edges too, so it can pull. It reads other ranks' shares from
# *ghosts*, its copies of them. In a directed graph it must push.


def mpi(
    comm: Comm,
    part: Part,
    damping: float = 0.85,
    tol: float = 1e-9,
    max_iterations: int = 200,
    dangling: str = "spread",
    min_iterations: int = 1,
    send: str = "vertex",
    method: str = "plain",
) -> Scores:
    """`send` is one value per boundary "vertex", or one per "edge"."""
    require_options(damping, tol, max_iterations, dangling, method)
    require_choice("way to send", send, ("vertex", "edge"))
    if method == "ordered":
        raise InputError(
            'method="ordered" needs the whole graph in one memory. On ranks, '
            'leave it out: partition="cyclic" orders the vertices by degree.'
        )
    damping = float(damping)
    options = (damping, tol, max_iterations, dangling, min_iterations)
    if part.directed or send == "edge":
        return by_pushing(comm, part, *options, send)
    return by_pulling(comm, part, *options)


def by_pulling(
    comm: Comm,
    part: Part,
    damping: float,
    tol: float,
    max_iterations: int,
    dangling: str,
    min_iterations: int,
) -> Scores:
    with phase("plan"):
        ghosts = Ghosts(comm, part)  # the ranks agree on who needs what
        scores = np.empty(len(part.vertices))
        shares, new_shares = np.empty((2, ghosts.size))  # own, and ghosts
        own_mass = start(part.offsets, part.n, scores, shares[ghosts.own])
        dangling_mass = allreduce(comm, own_mass)
    iterations = 0
    converged = part.n == 0
    step()
    while not converged and iterations < max_iterations:
        with phase("exchange"):
            ghosts.refresh(shares)  # Alltoallv
        with phase("pull"):
            own_sums = pull(
                part.offsets,
                ghosts.neighbors,  # as places in `shares`
                part.offsets,
                shares,
                base_score(part.n, damping, dangling, dangling_mass),
                damping,
                scores,
                new_shares[ghosts.own],
            )
            count(len(part.neighbors))
            sums = np.array(own_sums)
            comm.Allreduce(MPI.IN_PLACE, sums)
        change, dangling_mass = sums.tolist()
        shares, new_shares = new_shares, shares
        iterations += 1
        converged = iterations >= min_iterations and math.sqrt(change) < tol
        step()
    tell(iterations=iterations, converged=converged)
    return scores


def by_pushing(
    comm: Comm,
    part: Part,
    damping: float,
    tol: float,
    max_iterations: int,
    dangling: str,
    min_iterations: int,
    send: str,
) -> Scores:
    with phase("plan"):  # the ranks agree on who needs what
        if send == "vertex":
            ghosts = Ghosts(comm, part)
            slots = np.empty(ghosts.size)
        else:
            routes = plan_routes(comm, part)
        scores, shares = np.empty((2, len(part.vertices)))
        own_mass = start(part.offsets, part.n, scores, shares)
        dangling_mass = allreduce(comm, own_mass)
    iterations = 0
    converged = part.n == 0
    step()
    while not converged and iterations < max_iterations:
        with phase("push"):
            if send == "vertex":
                arrived = by_vertex(part, ghosts, shares, slots)
            else:
                arrived = by_edge(comm, routes, shares)
            count(len(part.neighbors))
        with phase("update"):
            base = base_score(part.n, damping, dangling, dangling_mass)
            sums = update(arrived, part.offsets, base, damping, scores, shares)
            comm.Allreduce(MPI.IN_PLACE, sums)
        change, dangling_mass = sums.tolist()
        iterations += 1
        converged = iterations >= min_iterations and math.sqrt(change) < tol
        step()
    tell(iterations=iterations, converged=converged)
    return scores


def by_vertex(
    part: Part, ghosts: Ghosts, shares: Scores, slots: Scores
) -> Scores:
    """Add up here what goes to each ghost, and send only those sums."""
    push(part.offsets, ghosts.neighbors, shares, slots)
    ghosts.collect(slots)  # Alltoallv: each owner adds what it receives
    return slots[ghosts.own]


@kernel
def push(
    offsets: Offsets, targets: Neighbors, shares: Scores, arrived: Scores
) -> None:
    arrived[:] = 0
    for u, share in enumerate(shares):
        for e in edges_of(offsets, u):
            arrived[targets[e]] += share


class Routes(NamedTuple):
    """For sending a value along every edge. Vertices are places in a part."""

    sources: Array  # of the edges that leave, grouped by the receiving rank
    sending: Array  # how many go to each rank
    targets: Array  # of the edges that arrive
    receiving: Array  # how many come from each rank


def plan_routes(comm: Comm, part: Part) -> Routes:
    owners = part.owner(part.neighbors)
    order = np.argsort(owners, kind="stable")
    sending = np.bincount(owners, minlength=comm.size)
    places = np.arange(len(part.vertices), dtype=np.uint32)
    sources = places.repeat(part.degrees)[order]
    targets, receiving = exchange_grouped(comm, part.neighbors[order], sending)
    targets = part.local(targets).astype(np.uint32)
    return Routes(sources, sending, targets, receiving)


def by_edge(comm: Comm, routes: Routes, shares: Scores) -> Scores:
    """Send a share along every edge. The target's owner does the adding."""
    outbox = shares.take(routes.sources)
    inbox = np.empty(len(routes.targets))
    comm.Alltoallv([outbox, routes.sending], [inbox, routes.receiving])
    arrived = np.zeros(len(shares))
    add_at(arrived, routes.targets, inbox)
    return arrived


@kernel
def update(
    arrived: Scores,
    offsets: Offsets,
    base: float,
    damping: float,
    scores: Scores,
    shares: Scores,
) -> Array:
    """The second half of `pull`, for shares that have arrived already."""
    change = 0.0
    dangling_mass = 0.0
    for v in range(len(scores)):
        score = base + damping * arrived[v]
        change += (score - scores[v]) ** 2
        scores[v] = score
        degree = offsets[v + 1] - offsets[v]
        shares[v] = score / max(degree, 1)
        dangling_mass += score if degree == 0 else 0.0
    return np.array([change, dangling_mass])


# Checking the options, and the value.


def require_options(
    damping: float, tol: float, max_iterations: int, dangling: str, method: str
) -> None:
    number = (int, float, np.number)
    if not (isinstance(damping, number) and 0 <= damping <= 1):
        raise InputError(
            f"damping is a probability: give 0 to 1, not {damping!r}."
        )
    if not (isinstance(tol, number) and tol >= 0):
        raise InputError(f"tol must be a number of at least 0, not {tol!r}.")
    require_choice("dangling rule", dangling, ("spread", "drop"))
    require_choice("method", method, ("plain", "ordered"))
    require_count("max_iterations", max_iterations, least=0)


def verify(
    graph: Graph,
    scores: Scores,
    damping: float = 0.85,
    tol: float = 1e-9,
    max_iterations: int = 200,
    dangling: str = "spread",
    min_iterations: int = 1,
) -> bool:
    """Check by linear algebra: the power method on a SciPy sparse matrix."""
    n = max(graph.n, 1)
    degrees = graph.degrees
    moves = graph.to_scipy().T
    x = np.full(graph.n, 1 / n)
    for iteration in range(1, max_iterations + 1):
        old = x
        arrived = moves @ (old / degrees.clip(1))
        if dangling == "spread":
            arrived += old[degrees == 0].sum() / n
        x = (1 - damping) / n + damping * arrived
        if iteration >= min_iterations and np.linalg.norm(x - old) < tol:
            break
    # Rounding may stop the two methods one iteration apart, which changes a
    # score by about tol.
    if np.shape(scores) == x.shape:
        if np.allclose(scores, x, rtol=0, atol=min(tol, 1e-9)):
            return True
    fault = difference(scores, x, "score")
    if fault:
        raise WrongAnswer(f"{fault}.")
    return True
