"""PageRank: for each vertex, the share of its time that a random surfer spends there.

With probability `damping` the surfer follows a random out-edge, and otherwise jumps anywhere. All
scores start at 1/n and are updated at once, until the L2 norm of the change is under `tol`.
A sink has no edge to follow: dangling="spread" shares its score among all vertices, as networkx
does, and "drop" loses it, as the course does.

Threads *pull* along in-edges, so none writes to another's vertices. A rank knows only out-edges, so
it *pushes*. Page, Brin, Motwani and Winograd, "The PageRank Citation Ranking" (1999).
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_choice, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, exchange_grouped
from labkit.parallel.ghosts import Ghosts, add_at
from labkit.parallel.hubs import hubs_first, take
from labkit.parallel.notes import count, phase, step, tell
from labkit.parallel.prefetch import ahead, edges_of, prefetch
from labkit.parallel.schedules import Plan, chunks, make_plan


@dataclass
class Rules:
    """The options that all versions share, and the loop that follows them."""

    damping: float = 0.85
    tol: float = 1e-9
    max_iterations: int = 200
    dangling: str = "spread"
    min_iterations: int = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.damping, numbers.Real) and 0 <= self.damping <= 1):
            raise InputError(f"damping is a probability: give 0 to 1, not {self.damping!r}.")
        if not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}.")
        require_count("max_iterations", self.max_iterations, least=0)
        require_choice("dangling rule", self.dangling, ("spread", "drop"))
        self.damping = float(self.damping)

    def iterate(self, n: int, sinks: int, sweep: Callable[[float], tuple[float, float]]) -> None:
        """`sweep(base)` updates the scores. It returns the squared change, and what sinks hold."""
        iterations, converged, sunk = 0, n == 0, sinks / max(n, 1)
        step()
        while iterations < self.max_iterations and not converged:
            spread = self.damping * sunk if self.dangling == "spread" else 0
            change, sunk = sweep((1 - self.damping + spread) / n)
            iterations += 1
            converged = iterations >= self.min_iterations and math.sqrt(change) < self.tol
            step()
        tell(iterations=iterations, converged=converged)


def start(degrees: Array, places: Array, n: int) -> tuple[Array, Array]:
    """Each vertex's score; and, at its place, the share that goes along each of its out-edges."""
    scores, shares = np.zeros((2, len(degrees)))
    update(scores, degrees, scores, places, shares, 1 / max(n, 1), 0.0)
    return scores, shares


@kernel
def update(
    arrived: Array, degrees: Array, scores: Array, places: Array, shares: Array,
    base: float, damping: float,
) -> tuple[float, float]:  # fmt: skip
    change = sunk = 0.0
    for u in range(len(scores)):
        score = base + damping * arrived[u]
        change += (score - scores[u]) ** 2
        sunk += score * (degrees[u] == 0)
        scores[u], shares[places[u]] = score, score / max(degrees[u], 1)
    return change, sunk


def serial(
    graph: Graph, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1,
) -> Array:  # fmt: skip
    rules = Rules(damping, tol, max_iterations, dangling, min_iterations)
    incoming, degrees, arrived = graph.reversed(), graph.degrees, np.empty(graph.n)
    places, sources = hubs_first(incoming.neighbors, graph.n)
    scores, shares = start(degrees, places, graph.n)

    def sweep(base: float) -> tuple[float, float]:
        pull(incoming.offsets, sources, shares, arrived)
        count(len(sources))
        return update(arrived, degrees, scores, places, shares, base, rules.damping)

    rules.iterate(graph.n, int((degrees == 0).sum()), sweep)
    return scores


@kernel
def pull(offsets: Array, sources: Array, shares: Array, arrived: Array) -> None:
    for v in range(len(arrived)):
        total = 0.0
        for e in edges_of(offsets, v):
            prefetch(shares, ahead(sources, e))
            total += shares[sources[e]]
        arrived[v] = total


def threaded(
    graph: Graph, threads: int, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1, schedule: str = "dynamic",
) -> Array:  # fmt: skip
    rules = Rules(damping, tol, max_iterations, dangling, min_iterations)
    incoming, degrees, arrived = graph.reversed(), graph.degrees, np.empty(graph.n)
    places, sources = hubs_first(incoming.neighbors, graph.n, threads)
    scores, shares = start(degrees, places, graph.n)
    work = np.zeros(threads, np.int64)

    def sweep(base: float) -> tuple[float, float]:
        plan = make_plan(incoming.offsets, threads, schedule)
        pull_in_parallel(incoming.offsets, sources, shares, arrived, plan, work)
        return update_in_parallel(
            arrived, degrees, scores, places, shares, base, rules.damping, threads
        )

    rules.iterate(graph.n, int((degrees == 0).sum()), sweep)
    count(work)
    return scores


@parallel_kernel
def pull_in_parallel(
    offsets: Array, sources: Array, shares: Array, arrived: Array, plan: Plan, work: Array
) -> None:
    for t in prange(len(work)):  # omp parallel
        for first, end in chunks(plan, t):  # omp for schedule(dynamic)
            pull(offsets[first : end + 1], sources, shares, arrived[first:end])
            work[t] += offsets[end] - offsets[first]


@parallel_kernel
def update_in_parallel(
    arrived: Array, degrees: Array, scores: Array, places: Array, shares: Array,
    base: float, damping: float, threads: int,
) -> tuple[float, float]:  # fmt: skip
    change = sunk = 0.0
    for t in prange(threads):  # omp parallel for reduction(+:change,sunk)
        a, b = np.int64(t) * len(scores) // threads, (np.int64(t) + 1) * len(scores) // threads
        mine = update(arrived[a:b], degrees[a:b], scores[a:b], places[a:b], shares, base, damping)
        change += mine[0]
        sunk += mine[1]
    return change, sunk


def mpi(
    comm: Comm, part: Part, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1, send: str = "vertex",
) -> Array:  # fmt: skip
    """send="vertex" sends one value for each boundary vertex; "edge" one for each cut edge."""
    rules = Rules(damping, tol, max_iterations, dangling, min_iterations)
    require_choice("way to send", send, ("vertex", "edge"))
    with phase("plan"):
        deliver = by_vertex(comm, part) if send == "vertex" else by_edge(comm, part)
        degrees, totals = part.degrees, np.empty(2)
        places = np.arange(len(degrees), dtype=np.uint32)  # a push reads the shares in order
        scores, shares = start(degrees, places, part.n)
        sinks = allreduce(comm, (degrees == 0).sum())

    def sweep(base: float) -> tuple[float, float]:
        with phase("push"):
            arrived = deliver(shares)
            count(len(part.neighbors))
        with phase("update"):
            mine = update(arrived, degrees, scores, places, shares, base, rules.damping)
            comm.Allreduce(np.array(mine), totals)
        return totals[0], totals[1]

    rules.iterate(part.n, sinks, sweep)
    return scores


def by_vertex(comm: Comm, part: Part) -> Callable[[Array], Array]:
    """Add up what goes to each ghost here, and send only the sums."""
    ghosts = Ghosts(comm, part)
    places, targets = hubs_first(ghosts.neighbors, ghosts.size)  # for the cache's sake
    sums, arrived = np.empty((2, ghosts.size))

    def deliver(shares: Array) -> Array:
        push(part.offsets, targets, shares, sums)
        take(sums, places, arrived)
        ghosts.collect(arrived)
        return arrived[ghosts.own]

    return deliver


@kernel
def push(offsets: Array, targets: Array, shares: Array, sums: Array) -> None:
    sums[:] = 0
    for u, share in enumerate(shares):
        for e in edges_of(offsets, u):
            prefetch(sums, ahead(targets, e))
            sums[targets[e]] += share


def by_edge(comm: Comm, part: Part) -> Callable[[Array], Array]:
    """Send a share along every edge, and let the owner of its target do the adding."""
    owners = part.owner(part.neighbors)
    order, sending = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=comm.size)
    sources = np.repeat(np.arange(len(part.vertices), dtype=np.uint32), part.degrees)[order]
    targets, receiving = exchange_grouped(comm, part.neighbors[order], sending)
    targets, inbox = part.local(targets).astype(np.uint32), np.empty(len(targets))

    def deliver(shares: Array) -> Array:
        comm.Alltoallv([shares.take(sources), sending], [inbox, receiving])
        arrived = np.zeros(len(shares))
        add_at(arrived, targets, inbox)
        return arrived

    return deliver


def verify(
    graph: Graph, scores: Array, damping: float = 0.85, tol: float = 1e-9,
    max_iterations: int = 200, dangling: str = "spread", min_iterations: int = 1,
) -> bool:  # fmt: skip
    """Check the scores by linear algebra: the power method on a SciPy sparse matrix."""
    n, degrees = max(graph.n, 1), graph.degrees
    moves, x = graph.to_scipy().T, np.full(graph.n, 1 / n)
    for iteration in range(1, max_iterations + 1):
        from_sinks = x[degrees == 0].sum() / n if dangling == "spread" else 0
        x, old = (1 - damping) / n + damping * (moves @ (x / degrees.clip(1)) + from_sinks), x
        if iteration >= min_iterations and np.linalg.norm(x - old) < tol:
            break
    # Rounding may stop the two methods one iteration apart, which changes a score by about tol.
    near = np.shape(scores) == x.shape and np.allclose(scores, x, rtol=0, atol=min(tol, 1e-9))
    if not near and (wrong := difference(scores, x, "score")):
        raise WrongAnswer(f"{wrong}.")
    return True
