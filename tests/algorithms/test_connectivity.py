import gzip

import networkx as nx
import numpy as np
import pytest
from support import VERSIONS, awkward_graphs, expected, from_nx, shared

import labkit as lk

NAMES = ["bfs", "colorprop", "unionfind"]
EDGE_LISTS = [
    "ca-GrQc.txt",
    pytest.param("email-Enron.txt.gz", marks=pytest.mark.slow),
    "email-Eu-core.txt.gz",
    "wiki-Vote.txt.gz",
    pytest.param("facebook_combined.txt.gz", marks=pytest.mark.slow),
    pytest.param("com-dblp.csv.gz", marks=pytest.mark.slow),
    pytest.param("musae_facebook_edges.csv", marks=pytest.mark.slow),
]


def smallest_in_component(oracle):
    found = nx.connected_components(nx.Graph(oracle))
    label = {v: least for component in found for least in [min(component)] for v in component}
    return [label[v] for v in sorted(oracle)]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "backend, workers",
    [
        *(version for version in VERSIONS if version not in [("mpi", 1), ("mpi", 5)]),
        pytest.param("mpi", 1, marks=pytest.mark.slow),
        pytest.param("mpi", 5, marks=pytest.mark.slow),
    ],
)
def test_awkward_graphs(cluster, name, backend, workers):
    for title, oracle in awkward_graphs().items():
        result = lk.run(name, from_nx(oracle), backend, workers, cluster=cluster)
        assert result.value.tolist() == smallest_in_component(oracle), title
        assert result.verify()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "partition",
    [
        pytest.param("block", marks=pytest.mark.slow),
        pytest.param("balanced", marks=pytest.mark.slow),
        "cyclic",
        "random",
    ],
)
def test_any_partition(cluster, name, partition):
    for title, oracle in awkward_graphs().items():
        result = lk.run(name, from_nx(oracle), "mpi", 3, cluster=cluster, partition=partition)
        assert result.value.tolist() == smallest_in_component(oracle), title


@pytest.mark.parametrize("name", NAMES)
def test_any_schedule_with_more_threads_than_cores(name):
    oracle = nx.gnm_random_graph(20_000, 24_000, seed=3)
    graph, labels = from_nx(oracle), smallest_in_component(oracle)
    for schedule in ["static", "dynamic"] + ["balanced"] * (name != "bfs"):
        for workers in (2, 64):
            assert (
                lk.run(name, graph, "threads", workers, schedule=schedule).value.tolist() == labels
            )


@pytest.mark.parametrize("cutoff", [0, 3, 10**9])
def test_any_cutoff(cutoff):
    oracle = nx.gnm_random_graph(5_000, 6_000, seed=cutoff)
    result = lk.run("bfs", from_nx(oracle), "threads", 2, cutoff=cutoff)
    assert result.value.tolist() == smallest_in_component(oracle)


def test_small_components_are_searched_all_at_once(cluster):
    oracle = nx.disjoint_union_all([nx.path_graph(4)] * 150 + [nx.star_graph(200)])
    runs = [
        lk.run(
            "bfs", from_nx(oracle), "mpi", 3, cluster=cluster, partition="cyclic", one_by_one=way
        )
        for way in (True, False)
    ]
    assert all(run.value.tolist() == smallest_in_component(oracle) for run in runs)
    assert runs[0].trace.collectives > 150 > runs[1].trace.collectives


def test_ranks_skip_the_edges_of_the_giant_component(cluster):
    oracle = nx.gnm_random_graph(2_000, 40_000, seed=1)
    result = lk.run("unionfind", from_nx(oracle), "mpi", 2, cluster=cluster)
    assert result.value.tolist() == smallest_in_component(oracle)
    assert result.trace.work.sum() < 40_000


@pytest.mark.parametrize("file", EDGE_LISTS)
def test_real_graphs(cluster, file):
    path = shared(f"real/{file}")
    with (gzip.open if file.endswith(".gz") else open)(path, "rt") as text:
        lines = (line.replace(",", " ") for line in text if line[0].isdigit())
        labels = smallest_in_component(nx.parse_edgelist(lines, nodetype=int))
    graph, known = lk.load(path), expected(f"real/{file}")
    for name in NAMES:
        for backend, workers in VERSIONS:
            value = lk.run(name, graph, backend, workers, cluster=cluster).value
            assert graph.ids[value].tolist() == labels, (name, backend, workers)
    assert lk.components(value)[::2] == (known["components"], known["largest_component"])


@pytest.mark.parametrize("example", ["example-directed", "example-undirected"])
def test_graphalytics(cluster, example):
    graph = lk.load(shared(f"graphalytics/{example}.e"))
    official = np.loadtxt(shared(f"graphalytics/{example}-WCC"), int).tolist()
    for name in NAMES:
        for backend, workers in VERSIONS:
            value = lk.run(name, graph, backend, workers, cluster=cluster).value
            assert np.column_stack([graph.ids, graph.ids[value]]).tolist() == official


@pytest.mark.parametrize("labels", [[0, 0, 0, 0], [0, 1, 2, 2], [1, 1, 2, 2], [0, 0, 2], None])
def test_the_verifier_rejects(labels):
    with pytest.raises(lk.WrongAnswer):
        lk.ALGORITHMS["bfs"].verify(lk.Graph.from_edges([0, 2], [1, 3]), labels)
