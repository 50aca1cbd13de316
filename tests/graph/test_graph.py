import pickle

import networkx as nx
import numpy as np
import pytest
from support import PARTITIONS, awkward_graphs, from_nx

import labkit as lk


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("directed", [False, True])
def test_edges_are_merged_and_sorted_as_in_networkx(seed, directed):
    src, dst = np.random.default_rng(seed).integers(12, size=(2, 60)).tolist()
    graph = lk.Graph.from_edges(src, dst, n=14, directed=directed)
    oracle = (nx.DiGraph if directed else nx.Graph)(zip(src, dst, strict=True))
    simple = sorted(sorted(edge) for edge in nx.Graph(oracle).edges if edge[0] != edge[1])
    assert graph.edges().tolist() == (sorted(map(list, oracle.edges)) if directed else simple)
    assert graph.undirected().edges().tolist() == simple
    assert (graph.n, graph.m) == (14, len(graph.edges()))
    for u in oracle:
        assert graph.undirected().neighbors_of(u).tolist() == sorted(set(nx.Graph(oracle)[u]) - {u})
        if directed:
            assert graph.reversed().neighbors_of(u).tolist() == sorted(oracle.pred[u])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([0, 1], [1]), "src has 2 entries and dst has 1"),
        (([-1], [1]), "vertices are 0..n-1"),
        (([0.5], [1]), "whole numbers"),
        ((["a"], ["b"]), "whole numbers"),
        (([0], [5], 3), "at least 6"),
        (([0], [2**40]), "vertices are 0..n-1"),
        (([0], [1], 2, False, [1, 2, 3]), "colors has 3 entries"),
    ],
)
def test_bad_edges_are_explained(arguments, message):
    with pytest.raises(lk.InputError, match=message):
        lk.Graph.from_edges(*arguments)


def test_no_run_can_change_a_graph_or_a_copy_of_it():
    graph = lk.load("web:tiny")
    for thing in (graph, pickle.loads(pickle.dumps(graph)), lk.split(graph, 2, "cyclic")[1]):
        with pytest.raises(ValueError, match="read-only"):
            thing.neighbors[0] = 0


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("ranks", [1, 3, 70])
def test_parts_cover_the_graph_once(partition, ranks):
    for oracle in awkward_graphs().values():
        parts = lk.split(from_nx(oracle), ranks, partition)
        assert sorted(v for part in parts for v in part.vertices) == sorted(oracle)
        for part in parts:
            assert (part.owner(part.vertices) == part.rank).all()
            assert part.local(part.vertices).tolist() == list(range(len(part.vertices)))
            for i, u in enumerate(part.vertices):
                assert part.neighbors_of(i).tolist() == sorted(oracle[u])


def test_each_partition_keeps_its_promise():
    oracle = nx.barabasi_albert_graph(1000, 4, seed=0)  # the hubs come first
    graph = from_nx(oracle)
    assert [len(part.vertices) for part in lk.split(graph, 4, "block")] == [250] * 4
    edges = [len(part.neighbors) for part in lk.split(graph, 4, "balanced")]
    assert max(edges) - min(edges) <= graph.degrees.max()
    deck = sorted(oracle, key=lambda v: (oracle.degree[v], v))
    assert lk.split(graph, 4, "cyclic")[1].vertices.tolist() == sorted(deck[1::4])


@pytest.mark.parametrize("view", [lk.Graph.undirected, lk.Graph.reversed])
def test_a_view_follows_changes_to_its_graph(view):
    graph = lk.Graph.from_edges([0, 1], [1, 2], directed=True, colors=[0, 0, 1])
    assert view(graph) is view(graph)
    graph.colors, graph.ids, graph.name = np.array([5, 5, 7]), np.array([2, 4, 6]), "new"
    assert (view(graph).ids.tolist(), view(graph).name) == ([2, 4, 6], "new")
    graph.colors[0] = 9
    assert view(graph).colors.tolist() == [9, 5, 7]
