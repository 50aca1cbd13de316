import networkx as nx
import numpy as np
import pytest
from support import PARTITIONS, VERSIONS, awkward_graphs, from_nx

import labkit as lk


def by_definition(oracle, colors, k):
    oracle = nx.Graph(oracle)
    return {
        c: sorted(oracle, key=lambda u: (-sum(colors[v] == c for v in oracle[u] if v != u), u))[:k]
        for c in sorted(set(colors))
    }


def as_lists(value):
    return [(color, top.tolist()) for color, top in value.items()]


@pytest.mark.parametrize("backend, workers", VERSIONS)
def test_ties_gaps_words_and_any_k(cluster, backend, workers):
    rng = np.random.default_rng(workers)
    palettes = [[7], [-5, 2, 10, 10**12], ["red", "é", "Blue"], range(500), [0, 3, 4]]
    for i, (title, oracle) in enumerate(awkward_graphs().items()):
        colors = rng.choice(palettes[i % 5], len(oracle)).tolist()
        graph = from_nx(oracle, colors=colors)
        how = {"cluster": cluster, "partition": PARTITIONS[i % 4]} if backend == "mpi" else {}
        for k in (i % 6, 1000):
            result = lk.run("centrality", graph, backend, workers, k=k, **how)
            assert as_lists(result.value) == list(by_definition(oracle, colors, k).items()), title
            assert result.verify()


@pytest.mark.parametrize("backend, workers", [("serial", 1), ("threads", 2), ("mpi", 3)])
def test_a_hundred_thousand_colors(cluster, backend, workers):
    n = 100_000
    ring = lk.Graph.from_edges(np.arange(n), (np.arange(n) + 1) % n, colors=3 * np.arange(n))
    value = lk.run("centrality", ring, backend, workers, cluster=cluster, k=3).value
    assert np.array([*value.values()])[2:-1].tolist() == [
        [v - 1, v + 1, 0] for v in range(2, n - 1)
    ]
    assert (value[0].tolist(), value[3].tolist()) == ([1, n - 1, 0], [0, 2, 1])


def test_the_karate_clubs_leaders():
    value = lk.run("centrality", lk.load("karate"), k=1).value
    assert as_lists(value) == [("Mr. Hi", [0]), ("Officer", [33])]


def test_refusals():
    with pytest.raises(lk.InputError, match="colors="):
        lk.run("centrality", lk.load("web:tiny"), k=1)
    with pytest.raises(lk.InputError, match="Lower k"):
        lk.run("centrality", lk.Graph.from_edges([], [], colors=np.arange(10**6)), k=10**6)
    with pytest.raises(lk.WrongAnswer):
        lk.ALGORITHMS["centrality"].verify(lk.load("karate"), {"Mr. Hi": [0], "Officer": [32]}, k=1)


@pytest.mark.parametrize("n, m", [(40, 160), (6, 15), (7, 21), (1, 0)])
def test_the_generator_gives_exactly_m_edges(n, m):
    assert lk.generators.colored(n, m).m == m
