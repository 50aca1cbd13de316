"""PageRank: for each vertex, the share of its time that a random surfer spends there.

With probability `damping` the surfer follows a random out-edge, and otherwise jumps anywhere. All
scores start at 1/n and are updated at once, until the L2 norm of the change is under `tol`.
A sink has no edge to follow: dangling="spread" shares its score among all vertices, as networkx
does, and "drop" loses it. Page, Brin, Motwani and Winograd, "The PageRank Citation Ranking" (1999).
"""

import math
from collections.abc import Callable

import numpy as np
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_choice, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce, exchange_grouped
from labkit.parallel.ghosts import Ghosts, add_at
from labkit.parallel.phases import count, phase, step, tell
from labkit.parallel.schedules import Plan, chunks, edges_of, make_plan

NUMBER = (int, float, np.number)


def serial(
    graph: Graph, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1,
) -> Array:  # fmt: skip
    rules = Rules(
        graph.n, damping, tol, max_iterations, dangling, min_iterations
    )
    incoming = graph.reversed()
    scores, shares, new_shares = np.empty((3, graph.n))
    change, sunk = math.inf, start(graph.offsets, graph.n, scores, shares)
    while rules.go_on(change):
        change, sunk = pull(
            incoming.offsets, incoming.neighbors, graph.offsets, shares,
            rules.base(sunk), rules.damping, scores, new_shares,
        )  # fmt: skip
        shares, new_shares = new_shares, shares
        count(len(graph.neighbors))
    return scores


@kernel
def pull(
    offsets: Array, sources: Array, out_offsets: Array, shares: Array,
    base: float, damping: float, scores: Array, new_shares: Array,
) -> tuple[float, float]:  # fmt: skip
    """One iteration. A vertex's *share* is what it sends along each of its out-edges.

    Return the squared change, and the score that lies in sinks.
    """
    change = sunk = 0.0
    for v in range(len(scores)):
        arrived = 0.0
        for e in edges_of(offsets, v):
            arrived += shares[sources[e]]
        score, degree = (
            base + damping * arrived,
            out_offsets[v + 1] - out_offsets[v],
        )
        change += (score - scores[v]) ** 2
        sunk += score * (degree == 0)
        scores[v], new_shares[v] = score, score / max(degree, 1)
    return change, sunk


# Threads: each pulls for its own vertices, and all read last iteration's shares. So nothing races.


def threaded(
    graph: Graph, threads: int, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1, schedule: str = "dynamic",
) -> Array:  # fmt: skip
    rules = Rules(
        graph.n, damping, tol, max_iterations, dangling, min_iterations
    )
    incoming = graph.reversed()
    plan, work = (
        make_plan(incoming.offsets, threads, schedule),
        np.zeros(threads, np.int64),
    )
    scores, shares, new_shares = np.empty((3, graph.n))
    change, sunk = math.inf, start(graph.offsets, graph.n, scores, shares)
    while rules.go_on(change):
        change, sunk = pull_in_parallel(
            incoming.offsets, incoming.neighbors, graph.offsets, shares,
            rules.base(sunk), rules.damping, scores, new_shares, plan, work,
        )  # fmt: skip
        shares, new_shares = new_shares, shares
    count(work)
    return scores


@parallel_kernel
def pull_in_parallel(
    offsets: Array, sources: Array, out_offsets: Array, shares: Array,
    base: float, damping: float, scores: Array, new_shares: Array, plan: Plan, work: Array,
) -> tuple[float, float]:  # fmt: skip
    change = sunk = 0.0
    for t in prange(len(work)):  # omp parallel reduction(+:change,sunk)
        for a, b in chunks(plan, t):  # omp for schedule(dynamic)
            mine = pull(
                offsets[a:], sources, out_offsets[a:], shares,
                base, damping, scores[a:b], new_shares[a:b],
            )  # fmt: skip
            change += mine[0]
            sunk += mine[1]
            work[t] += offsets[b] - offsets[a]
    return change, sunk


# Ranks: each has only the out-edges of its own vertices. In an undirected graph those are the
# in-edges too, so it pulls, from ghosts of the other ranks' shares. Otherwise it must push.


def mpi(
    comm: Comm, part: Part, damping: float = 0.85, tol: float = 1e-9, max_iterations: int = 200,
    dangling: str = "spread", min_iterations: int = 1, send: str = "vertex",
) -> Array:  # fmt: skip
    """send="vertex" sends one value per boundary vertex, and "edge" one per cut edge."""
    rules = Rules(
        part.n, damping, tol, max_iterations, dangling, min_iterations
    )
    require_choice("way to send", send, ("vertex", "edge"))
    if part.directed or send == "edge":
        return by_pushing(
            comm, part, rules, by_edge if send == "edge" else by_vertex
        )
    with phase("plan"):
        ghosts = Ghosts(comm, part)
        scores, (shares, new_shares) = (
            np.empty(len(part.vertices)),
            np.empty((2, ghosts.size)),
        )
        sunk = allreduce(
            comm, start(part.offsets, part.n, scores, shares[ghosts.own])
        )
    change = math.inf
    while rules.go_on(change):
        with phase("exchange"):
            ghosts.refresh(shares)
        with phase("pull"):
            mine = pull(
                part.offsets, ghosts.neighbors, part.offsets, shares,
                rules.base(sunk), rules.damping, scores, new_shares[ghosts.own],
            )  # fmt: skip
            count(len(part.neighbors))
            change, sunk = add_up(comm, mine)
        shares, new_shares = new_shares, shares
    return scores


def by_pushing(
    comm: Comm,
    part: Part,
    rules: "Rules",
    plan: Callable[..., Callable[..., Array]],
) -> Array:
    with phase("plan"):
        deliver = plan(comm, part)
        scores, shares = np.empty((2, len(part.vertices)))
        change, sunk = (
            math.inf,
            allreduce(comm, start(part.offsets, part.n, scores, shares)),
        )
    while rules.go_on(change):
        with phase("push"):
            arrived = deliver(shares)
            count(len(part.neighbors))
        with phase("update"):
            mine = update(
                arrived,
                part.offsets,
                rules.base(sunk),
                rules.damping,
                scores,
                shares,
            )
            change, sunk = add_up(comm, mine)
    return scores


def by_vertex(comm: Comm, part: Part) -> Callable[[Array], Array]:
    """Add up here what goes to each ghost, and send only the sums."""
    ghosts = Ghosts(comm, part)
    arrived = np.empty(ghosts.size)

    def deliver(shares: Array) -> Array:
        push(part.offsets, ghosts.neighbors, shares, arrived)
        ghosts.collect(arrived)
        return arrived[ghosts.own]

    return deliver


@kernel
def push(offsets: Array, targets: Array, shares: Array, arrived: Array) -> None:
    arrived[:] = 0
    for u, share in enumerate(shares):
        for e in edges_of(offsets, u):
            arrived[targets[e]] += share


def by_edge(comm: Comm, part: Part) -> Callable[[Array], Array]:
    """Send a share along every edge, and let the owner of its target do the adding."""
    owners = part.owner(part.neighbors)
    order, sending = (
        np.argsort(owners, kind="stable"),
        np.bincount(owners, minlength=comm.size),
    )
    sources = np.repeat(
        np.arange(len(part.vertices), dtype=np.uint32), part.degrees
    )[order]
    targets, receiving = exchange_grouped(comm, part.neighbors[order], sending)
    targets, inbox = (
        part.local(targets).astype(np.uint32),
        np.empty(len(targets)),
    )

    def deliver(shares: Array) -> Array:
        comm.Alltoallv([shares.take(sources), sending], [inbox, receiving])
        arrived = np.zeros(len(shares))
        add_at(arrived, targets, inbox)
        return arrived

    return deliver


@kernel
def update(
    arrived: Array,
    offsets: Array,
    base: float,
    damping: float,
    scores: Array,
    shares: Array,
) -> tuple[float, float]:
    """The second half of `pull`, for shares that have arrived already."""
    change = sunk = 0.0
    for v in range(len(scores)):
        score, degree = base + damping * arrived[v], offsets[v + 1] - offsets[v]
        change += (score - scores[v]) ** 2
        sunk += score * (degree == 0)
        scores[v], shares[v] = score, score / max(degree, 1)
    return change, sunk


def add_up(comm: Comm, mine: tuple[float, float]) -> list[float]:
    comm.Allreduce(np.array(mine), totals := np.empty(2))
    return totals.tolist()


# What all versions share.


def start(offsets: Array, n: int, scores: Array, shares: Array) -> float:
    """Give every vertex the score 1/n. Return the score that lies in sinks."""
    scores[:] = 0
    return update(scores, offsets, 1 / max(n, 1), 0.0, scores, shares)[1]


class Rules:
    """The options, and how many iterations have been made."""

    def __init__(
        self,
        n: int,
        damping: float,
        tol: float,
        most: int,
        dangling: str,
        least: int,
    ) -> None:
        if not (isinstance(damping, NUMBER) and 0 <= damping <= 1):
            raise InputError(
                f"damping is a probability: give 0 to 1, not {damping!r}."
            )
        if not (isinstance(tol, NUMBER) and tol >= 0):
            raise InputError(
                f"tol must be a number of at least 0, not {tol!r}."
            )
        require_choice("dangling rule", dangling, ("spread", "drop"))
        self.n, self.damping, self.tol, self.dangling = (
            n,
            float(damping),
            tol,
            dangling,
        )
        self.least, self.most = least, require_count("max_iterations", most, 0)
        self.iterations = 0

    def base(self, sunk: float) -> float:
        """What every vertex gets from random jumps, and from the sinks."""
        spread = self.damping * sunk if self.dangling == "spread" else 0
        return (1 - self.damping + spread) / self.n

    def go_on(self, change: float) -> bool:
        step()
        converged = not self.n or (
            self.iterations >= self.least and math.sqrt(change) < self.tol
        )
        if converged or self.iterations == self.most:
            tell(iterations=self.iterations, converged=converged)
            return False
        self.iterations += 1
        return True


def verify(
    graph: Graph, scores: Array, damping: float = 0.85, tol: float = 1e-9,
    max_iterations: int = 200, dangling: str = "spread", min_iterations: int = 1,
) -> bool:  # fmt: skip
    """Check the scores by linear algebra: the power method on a SciPy sparse matrix."""
    n, degrees = max(graph.n, 1), graph.degrees
    moves, x = graph.to_scipy().T, np.full(graph.n, 1 / n)
    for iteration in range(1, max_iterations + 1):
        from_sinks = x[degrees == 0].sum() / n if dangling == "spread" else 0
        x, old = (
            (1 - damping) / n
            + damping * (moves @ (x / degrees.clip(1)) + from_sinks),
            x,
        )
        if iteration >= min_iterations and np.linalg.norm(x - old) < tol:
            break
    # Rounding may stop the two methods one iteration apart, which changes a score by about tol.
    near = np.shape(scores) == x.shape and np.allclose(
        scores, x, rtol=0, atol=min(tol, 1e-9)
    )
    if not near and (wrong := difference(scores, x, "score")):
        raise WrongAnswer(f"{wrong}.")
    return True
