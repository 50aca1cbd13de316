"""Seeded graph generators. The same arguments always give the same graph."""

import math
from typing import Any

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
]
__all__ += ["colored", "communities", "social", "karate"]


def rmat(
    scale: int, edge_factor: int = 16, seed: int = 0, directed: bool = False
) -> Graph:
    """R-MAT, as in Graph500: 2**scale vertices, a few huge hubs, and ids shuffled.

    It draws `edge_factor` edges per vertex, and keeps somewhat fewer once repeats are merged.
    Chakrabarti, Zhan and Faloutsos, "R-MAT: A Recursive Model for Graph Mining" (2004).
    """
    n, draws = rmat_sizes(scale, edge_factor)
    (src, dst), names = rmat_edges(scale, 0, draws, seed), shuffled_ids(n, seed)
    return _finished(f"rmat-{scale}", names[src], names[dst], n, directed)


def rmat_sizes(scale: int, edge_factor: int) -> tuple[int, int]:
    if require_count("scale", scale, least=0) > 30:
        raise InputError(
            f"scale is log2 of the number of vertices: give at most 30, not {scale}."
        )
    return 1 << scale, require_count(
        "edge_factor", edge_factor, least=0
    ) << scale


def shuffled_ids(n: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(n).astype(np.uint32)


def uniform(
    n: int, degree: float = 16, seed: int = 0, directed: bool = False
) -> Graph:
    """Edges between uniformly random pairs, for a mean (out-)degree of about `degree`."""
    n = require_count("n", n)
    draws = round(n * degree / (1 if directed else 2))
    src, dst = np.random.default_rng(seed).integers(
        n, size=(2, draws), dtype=np.uint32
    )
    return _finished(f"uniform-{n}", src, dst, n, directed)


def grid(n: int, keep: float = 0.9, seed: int = 0) -> Graph:
    """Like a road map: a square grid, numbered row by row, with a share `keep` of its streets."""
    n = require_count("n", n)
    width = math.isqrt(n - 1) + 1
    east = np.flatnonzero(np.arange(n - 1) % width != width - 1)
    south = np.arange(max(n - width, 0))
    src, dst = (
        np.concatenate([east, south]),
        np.concatenate([east + 1, south + width]),
    )
    kept = np.random.default_rng(seed).random(len(src)) < keep
    return _finished(f"grid-{n}", src[kept], dst[kept], n)


def islands(n: int, largest: int = 10, seed: int = 0) -> Graph:
    """Many small components, of 1 to `largest` vertices each, with ids shuffled."""
    n, largest = require_count("n", n), require_count("largest", largest)
    rng = np.random.default_rng(seed)
    count = max(round(n / ((1 + largest) / 2)), math.ceil(n / largest))
    src, dst = _connect(_sizes(n, count, 1, largest, rng), rng, links=2)
    names = rng.permutation(n)
    return _finished(f"islands-{n}", names[src], names[dst], n)


def web(n: int, seed: int = 0) -> Graph:
    """Like a web crawl: one giant component with hubs, and a dust of small ones.

    The shares are those of SNAP's web-Google: of 875,713 pages, 855,802 lie in the giant
    component and the rest in 2,745 others.
    """
    n = require_count("n", n)
    rng = np.random.default_rng(seed)
    small = round(n * 2745 / 875713)
    giant = round(n * 855802 / 875713) if small else n
    sizes = np.append(giant, _sizes(n - giant, small, 2, 13, rng))
    tree_src, tree_dst = _connect(sizes, rng, links=1)
    hub_src, hub_dst = rmat_edges((giant - 1).bit_length(), 0, 4 * giant, seed)
    names = rng.permutation(n)
    src, dst = (
        np.append(tree_src, hub_src % giant),
        np.append(tree_dst, hub_dst % giant),
    )
    return _finished(f"web-{n}", names[src], names[dst], n)


def banded(n: int, degree: int = 16) -> Graph:
    """Directed: each vertex links to the `degree` that follow it, so neighbors share neighbors."""
    return _finished(f"banded-{n}", *_band(n, degree), n, directed=True)


def scattered(n: int, degree: int = 16, seed: int = 0) -> Graph:
    """Directed, with the very degrees of `banded`, but edges that lead anywhere."""
    src, dst = _band(n, degree)
    rng = np.random.default_rng(seed)
    places = rng.permutation(n).astype(np.uint32)
    # Each vertex takes a random stretch of the band, and the stretches' vertices are scattered.
    return _finished(
        f"scattered-{n}", rng.permutation(n)[src], places[dst], n, directed=True
    )


def _band(n: int, degree: int) -> tuple[Array, Array]:
    degree = min(require_count("degree", degree), require_count("n", n) - 1)
    src = np.repeat(np.arange(n, dtype=np.uint32), degree)
    return src, (
        src + np.tile(np.arange(1, degree + 1, dtype=np.uint32), n)
    ) % np.uint32(n)


def skewed(n: int, degree: int = 16, seed: int = 0) -> Graph:
    """Directed, like a social network numbered by age: the first vertices have most of the edges."""
    draws = np.random.default_rng(seed).random(
        (2, require_count("n", n) * degree)
    )
    src, dst = (n * draws**2.5).astype(np.uint32)
    return _finished(f"skewed-{n}", src, dst, n, directed=True)


def colored(
    n: int, m: int | None = None, colors: int = 50, seed: int = 0
) -> Graph:
    """Exactly m random edges (by default 20 a vertex), and a random color for each vertex."""
    possible = require_count("n", n) * (n - 1) // 2
    m = min(20 * n, possible) if m is None else require_count("m", m, least=0)
    if m > possible:
        raise InputError(
            f"{n:,} vertices have room for {possible:,} edges, not {m:,}."
        )
    rng = np.random.default_rng(seed)
    picks = rng.choice(possible, m, replace=False, shuffle=False)
    # Pair number i joins a vertex to the one a certain distance ahead of it, round a circle.
    ahead, src = np.divmod(picks, n)
    graph = _finished(f"colored-{n}", src, (src + ahead + 1) % n, n)
    graph.colors = rng.integers(require_count("colors", colors), size=n)
    return graph


def communities(n: int, seed: int = 0) -> Graph:
    """Planted communities, with a right answer known by construction. Colors give each role.

    A "member" is in one clique, of at least 5. An "influencer" knows one member of each of three
    cliques. The "public" stand in a chain, and each knows one member. Nobody outside a clique has
    four neighbors, so for k = 5 the groups are the cliques, and min_groups = 3 finds the influencers.
    """
    n, rng = require_count("n", n, least=20), np.random.default_rng(seed)
    size = 5 if n < 200 else 16
    cliques = max(3, n * 2 // 3 // size)
    members = cliques * size
    influencers = np.arange(members, members + cliques // 2)
    public = np.arange(influencers[-1] + 1, n)
    inside = np.add.outer(
        np.arange(0, members, size), np.triu_indices(size, 1)
    ).swapaxes(0, 1)
    courted = (
        rng.integers(cliques, size=len(influencers))[:, None] + np.arange(3)
    ) % cliques
    friends = size * courted + rng.integers(size, size=courted.shape)
    src = [inside[0], influencers.repeat(3), public, public[1:]]
    dst = [
        inside[1],
        friends,
        rng.integers(members, size=len(public)),
        public[:-1],
    ]
    names = rng.permutation(n)
    ends = (names[np.concatenate(end, axis=None)] for end in (src, dst))
    graph = _finished(f"communities-{n}", next(ends), next(ends), n)
    roles = np.repeat(
        ["member", "influencer", "public"],
        [members, len(influencers), len(public)],
    )
    graph.colors = roles[names.argsort()]
    return graph


def social(n: int, seed: int = 0) -> Graph:
    """R-MAT on any number of vertices, numbered by age: hubs first. It is rich in triangles."""
    src, dst = rmat_edges(
        (require_count("n", n) - 1).bit_length(), 0, 16 * n, seed
    )
    return _finished(f"social-{n}", src % n, dst % n, n)


def karate() -> Graph:
    """Zachary's karate club (1977), from networkx, colored by the side each member took."""
    import networkx as nx

    club = nx.karate_club_graph()
    sides = [club.nodes[v]["club"] for v in club]
    src, dst = np.array(club.edges).T
    return Graph.from_edges(src, dst, colors=sides, name="karate")


def _finished(
    name: str, src: Array, dst: Array, n: int, directed: bool = False
) -> Graph:
    graph = Graph.from_edges(src, dst, n, directed, name=name)
    graph.remarks.clear()  # repeated draws are the generator's business, not the user's loss
    return graph


def _sizes(
    total: int, count: int, least: int, most: int, rng: np.random.Generator
) -> Array:
    """`count` random sizes from `least` to `most`, nudged until they add up to `total`."""
    sizes = rng.integers(least, most + 1, count)
    while excess := int(sizes.sum()) - total:
        movable = np.flatnonzero(sizes > least if excess > 0 else sizes < most)
        sizes[rng.permutation(movable)[: abs(excess)]] -= np.sign(excess)
    return sizes


def _connect(
    sizes: Array, rng: np.random.Generator, links: int
) -> tuple[Array, Array]:
    """Make each run of vertices a component: every vertex links to earlier ones of its run."""
    first = np.tile(np.repeat(np.cumsum(sizes) - sizes, sizes), links)
    src = np.tile(np.arange(sizes.sum()), links)
    return src, first + (rng.random(len(src)) * (src - first)).astype(np.int64)


@kernel
def _scramble(x: Any) -> np.uint64:
    """64 random-looking bits that depend on x alone (the output function of SplitMix64)."""
    z = np.uint64(x) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def rmat_edges(
    scale: int, first: int, end: int, seed: int
) -> tuple[Array, Array]:
    """Drop each edge into a quarter of the adjacency matrix, then a quarter of that, and so on.

    Edge e depends on e and the seed alone, so ranks can each make their own range of edges.
    """
    src, dst = (
        np.empty(end - first, np.uint32),
        np.empty(end - first, np.uint32),
    )
    stream = np.int64(_scramble(seed + 1) >> np.uint64(2))
    for e in range(first, end):
        u = v = 0
        for level in range(scale):
            draw = float(np.uint32(_scramble(stream + 32 * e + level))) / 2**32
            # The four quarters have the chances 0.57, 0.19, 0.19 and 0.05.
            u = 2 * u + (draw >= 0.76)
            v = 2 * v + ((draw >= 0.57) ^ (draw >= 0.76) ^ (draw >= 0.95))
        src[e - first], dst[e - first] = u, v
    return src, dst
