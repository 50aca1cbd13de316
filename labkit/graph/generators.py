"""Seeded graph generators. The same arguments always give the same graph."""

import math

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError, require_count
from labkit.graph.graph import Graph

__all__ = [
    "rmat",
    "uniform",
    "grid",
    "islands",
    "web",
    "banded",
    "scattered",
    "skewed",
    "colored",
    "communities",
    "social",
    "karate",
]

MAX_SCALE = 30  # 2**31 vertices are more than a Graph holds

# R-MAT's four quarters have the chances 0.57, 0.19, 0.19 and 0.05. A draw
# between 0 and 1 picks the upper left one, or else the last that it reaches.
UPPER_RIGHT = 0.57
LOWER_LEFT = 0.76
LOWER_RIGHT = 0.95

# SNAP's web-Google, which `web` imitates.
WEB_PAGES = 875_713
WEB_PAGES_IN_GIANT = 855_802
WEB_SMALL_COMPONENTS = 2_745

SKEW = 2.5  # a draw between 0 and 1, raised to this power, is mostly near 0
CLIQUES_PER_INFLUENCER = 3
ROOM_FOR_LARGE_CLIQUES = 200  # vertices


def rmat(
    scale: int, edge_factor: int = 16, seed: int = 0, directed: bool = False
) -> Graph:
    """R-MAT, as in Graph500: 2**scale vertices, a few huge hubs, ids shuffled.

    It draws `edge_factor` edges per vertex, and keeps somewhat fewer once
    repeats are merged. Chakrabarti, Zhan and Faloutsos, "R-MAT: A Recursive
    Model for Graph Mining" (2004).
    """
    n, draws = rmat_sizes(scale, edge_factor)
    src, dst = rmat_edges(scale, 0, draws, seed)
    ids = shuffled_ids(n, seed)
    return _graph(f"rmat-{scale}", ids[src], ids[dst], n, directed)


def rmat_sizes(scale: int, edge_factor: int) -> tuple[int, int]:
    """The number of vertices, and the number of edges to draw."""
    if require_count("scale", scale, least=0) > MAX_SCALE:
        raise InputError(
            "scale is log2 of the number of vertices: give at most "
            f"{MAX_SCALE}, not {scale}."
        )
    edge_factor = require_count("edge_factor", edge_factor, least=0)
    n = 1 << scale
    return n, edge_factor * n


def shuffled_ids(n: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(n).astype(np.uint32)


def uniform(
    n: int, degree: float = 16, seed: int = 0, directed: bool = False
) -> Graph:
    """Edges join uniformly random pairs.

    The mean (out-)degree is about `degree`.
    """
    n = require_count("n", n)
    arcs_per_edge = 1 if directed else 2
    draws = round(n * degree / arcs_per_edge)
    rng = np.random.default_rng(seed)
    src, dst = rng.integers(n, size=(2, draws), dtype=np.uint32)
    return _graph(f"uniform-{n}", src, dst, n, directed)


def grid(n: int, keep: float = 0.9, seed: int = 0) -> Graph:
    """Like a road map: a square grid, numbered row by row.

    It has a share `keep` of its streets.
    """
    n = require_count("n", n)
    width = math.isqrt(n - 1) + 1
    has_east = np.flatnonzero(np.arange(n - 1) % width != width - 1)
    has_south = np.arange(max(n - width, 0))
    src = np.concatenate([has_east, has_south])
    dst = np.concatenate([has_east + 1, has_south + width])
    kept = np.random.default_rng(seed).random(len(src)) < keep
    return _graph(f"grid-{n}", src[kept], dst[kept], n)


def islands(n: int, largest: int = 10, seed: int = 0) -> Graph:
    """Many small components of 1 to `largest` vertices, with ids shuffled."""
    n = require_count("n", n)
    largest = require_count("largest", largest)
    rng = np.random.default_rng(seed)
    mean_size = (1 + largest) / 2
    count = max(round(n / mean_size), math.ceil(n / largest))
    sizes = _sizes(n, count, rng, least=1, most=largest)
    src, dst = _connect(sizes, rng, links=2)
    ids = rng.permutation(n)
    return _graph(f"islands-{n}", ids[src], ids[dst], n)


def web(n: int, seed: int = 0) -> Graph:
    """Like a web crawl: one giant component with hubs, and many small ones.

    The shares are those of SNAP's web-Google: of 875,713 pages, 855,802 lie in
    the giant component and the rest in 2,745 others.
    """
    n = require_count("n", n)
    rng = np.random.default_rng(seed)
    small = round(n * WEB_SMALL_COMPONENTS / WEB_PAGES)
    giant = round(n * WEB_PAGES_IN_GIANT / WEB_PAGES) if small else n
    small_sizes = _sizes(n - giant, small, rng, least=2, most=13)
    tree_src, tree_dst = _connect(np.append(giant, small_sizes), rng, links=1)
    hub_src, hub_dst = _rmat_on(giant, edge_factor=4, seed=seed)
    src = np.append(tree_src, hub_src)
    dst = np.append(tree_dst, hub_dst)
    ids = rng.permutation(n)
    return _graph(f"web-{n}", ids[src], ids[dst], n)


def banded(n: int, degree: int = 16) -> Graph:
    """Directed: each vertex links to the `degree` vertices that follow it.

    So neighbors share neighbors.
    """
    src, dst = _band(n, degree)
    return _graph(f"banded-{n}", src, dst, n, directed=True)


def scattered(n: int, degree: int = 16, seed: int = 0) -> Graph:
    """Directed, with the degrees of `banded`, but edges that lead anywhere."""
    src, dst = _band(n, degree)
    # Each vertex takes a random stretch of the band, and the vertices in the
    # stretches are scattered.
    rng = np.random.default_rng(seed)
    dst = rng.permutation(n).astype(np.uint32)[dst]
    src = rng.permutation(n)[src]
    return _graph(f"scattered-{n}", src, dst, n, directed=True)


def _band(n: int, degree: int) -> tuple[Array, Array]:
    degree = require_count("degree", degree)
    n = require_count("n", n)
    degree = min(degree, n - 1)
    src = np.repeat(np.arange(n, dtype=np.uint32), degree)
    steps = np.arange(1, degree + 1, dtype=np.uint32)
    dst = (src + np.tile(steps, n)) % np.uint32(n)
    return src, dst


def skewed(n: int, degree: int = 16, seed: int = 0) -> Graph:
    """Directed, like a social network numbered by age.

    The first vertices have most of the edges.
    """
    n = require_count("n", n)
    draws = np.random.default_rng(seed).random((2, n * degree))
    src, dst = (n * draws**SKEW).astype(np.uint32)
    return _graph(f"skewed-{n}", src, dst, n, directed=True)


def colored(
    n: int, m: int | None = None, colors: int = 50, seed: int = 0
) -> Graph:
    """Exactly m random edges, and a random color for each vertex.

    By default there are 20 edges per vertex.
    """
    n = require_count("n", n)
    possible = n * (n - 1) // 2
    if m is None:
        m = min(20 * n, possible)
    else:
        m = require_count("m", m, least=0)
    if m > possible:
        raise InputError(
            f"{n:,} vertices have room for {possible:,} edges, not {m:,}."
        )
    rng = np.random.default_rng(seed)
    pairs = rng.choice(possible, m, replace=False, shuffle=False)
    # Put the vertices in a circle. Pair number i joins the vertex i % n to the
    # one that is i // n + 1 steps ahead of it.
    ahead, src = np.divmod(pairs, n)
    dst = (src + ahead + 1) % n
    graph = _graph(f"colored-{n}", src, dst, n)
    graph.colors = rng.integers(require_count("colors", colors), size=n)
    return graph


def communities(n: int, seed: int = 0) -> Graph:
    """Planted communities, with a right answer known by construction.

    Colors give each role. A "member" is in one clique, of at least 5. An
    "influencer" knows one member of each of three cliques. The "public" stand
    in a chain, and each knows one member. Nobody outside a clique has four
    neighbors, so for k = 5 the groups are the cliques, and min_groups = 3
    finds the influencers.
    """
    n = require_count("n", n, least=20)
    rng = np.random.default_rng(seed)

    # First come the members, who are about two thirds of all vertices.
    size = 5 if n < ROOM_FOR_LARGE_CLIQUES else 16
    cliques = max(CLIQUES_PER_INFLUENCER, n * 2 // 3 // size)
    members = cliques * size
    influencers = np.arange(members, members + cliques // 2)
    public = np.arange(influencers[-1] + 1, n)

    # Every pair within a clique is an edge.
    clique_starts = np.arange(0, members, size)
    first, second = np.triu_indices(size, 1)
    src = [np.add.outer(clique_starts, first)]
    dst = [np.add.outer(clique_starts, second)]

    # An influencer knows a random member of each of some consecutive cliques.
    first_known = rng.integers(cliques, size=len(influencers))
    known = np.add.outer(first_known, range(CLIQUES_PER_INFLUENCER)) % cliques
    src.append(influencers.repeat(CLIQUES_PER_INFLUENCER))
    dst.append(size * known + rng.integers(size, size=known.shape))

    # Each of the public knows a random member, and the one before in the chain.
    src += [public, public[1:]]
    dst += [rng.integers(members, size=len(public)), public[:-1]]

    ids = rng.permutation(n)
    tails = ids[np.concatenate(src, axis=None)]
    heads = ids[np.concatenate(dst, axis=None)]
    graph = _graph(f"communities-{n}", tails, heads, n)
    roles = np.repeat(
        ["member", "influencer", "public"],
        [members, len(influencers), len(public)],
    )
    graph.colors = roles[ids.argsort()]
    return graph


def social(n: int, seed: int = 0) -> Graph:
    """R-MAT on any number of vertices, numbered by age: hubs first.

    It is rich in triangles.
    """
    n = require_count("n", n)
    src, dst = _rmat_on(n, edge_factor=16, seed=seed)
    return _graph(f"social-{n}", src, dst, n)


def karate() -> Graph:
    """Zachary's karate club (1977), from networkx.

    It is colored by the side that each member took.
    """
    import networkx as nx

    club = nx.karate_club_graph()
    sides = [club.nodes[v]["club"] for v in club]
    src, dst = np.array(club.edges).T
    return Graph.from_edges(src, dst, colors=sides, name="karate")


def _graph(
    name: str, src: Array, dst: Array, n: int, directed: bool = False
) -> Graph:
    graph = Graph.from_edges(src, dst, n, directed, name=name)
    graph.remarks.clear()  # the user loses nothing if a draw is repeated
    return graph


def _sizes(
    total: int, count: int, rng: np.random.Generator, least: int, most: int
) -> Array:
    """`count` random sizes from `least` to `most` that add up to `total`."""
    sizes = rng.integers(least, most + 1, count)
    while sizes.sum() != total:
        excess = int(sizes.sum()) - total
        if excess > 0:
            movable = np.flatnonzero(sizes > least)
        else:
            movable = np.flatnonzero(sizes < most)
        chosen = rng.permutation(movable)[: abs(excess)]
        sizes[chosen] -= np.sign(excess)
    return sizes


def _connect(
    sizes: Array, rng: np.random.Generator, links: int
) -> tuple[Array, Array]:
    """Make each run of consecutive vertices a component.

    Every vertex links to random earlier ones of its run.
    """
    run_starts = np.cumsum(sizes) - sizes
    first = np.tile(np.repeat(run_starts, sizes), links)
    src = np.tile(np.arange(sizes.sum()), links)
    steps = rng.random(len(src)) * (src - first)
    return src, first + steps.astype(np.int64)


def _rmat_on(n: int, edge_factor: int, seed: int) -> tuple[Array, Array]:
    """R-MAT edges on n vertices, where n need not be a power of two."""
    scale = (n - 1).bit_length()
    src, dst = rmat_edges(scale, 0, edge_factor * n, seed)
    return src % n, dst % n


@kernel
def _scramble(x: int | np.int64) -> np.uint64:
    """64 random-looking bits that depend on x alone, as in SplitMix64."""
    z = np.uint64(x) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def rmat_edges(
    scale: int, first: int, end: int, seed: int
) -> tuple[Array, Array]:
    """Draw the edges with the numbers first..end-1.

    Each drops into a quarter of the adjacency matrix, then into a quarter of
    that, and so on. Edge e depends on e and the seed alone, so ranks can each
    make their own range of edges.
    """
    src = np.empty(end - first, np.uint32)
    dst = np.empty(end - first, np.uint32)
    stream = np.int64(_scramble(seed + 1) >> np.uint64(2))
    for e in range(first, end):
        u = 0
        v = 0
        for level in range(scale):
            bits = np.uint32(_scramble(stream + 32 * e + level))
            draw = float(bits) / 2**32
            # No `if` here: the processor could not predict a random branch.
            lower = draw >= LOWER_LEFT
            right = (draw >= UPPER_RIGHT) ^ lower ^ (draw >= LOWER_RIGHT)
            u = 2 * u + lower
            v = 2 * v + right
        src[e - first] = u
        dst[e - first] = v
    return src, dst
