import gzip
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from support import PARTITIONS, VERSIONS, awkward_graphs, from_nx, shared

import labkit as lk
from labkit.algorithms import pagerank


def by_networkx(oracle, **options):
    scores = nx.pagerank(oracle, tol=1e-15, max_iter=2000, **options)
    return [scores[v] for v in sorted(oracle)]


@pytest.mark.parametrize(
    "backend, workers",
    [
        *(version for version in VERSIONS if version not in [("mpi", 1), ("mpi", 5)]),
        pytest.param("mpi", 1, marks=pytest.mark.slow),
        pytest.param("mpi", 5, marks=pytest.mark.slow),
    ],
)
def test_awkward_graphs(cluster, backend, workers):
    for title, oracle in awkward_graphs().items():
        result = lk.run("pagerank", from_nx(oracle), backend, workers, cluster=cluster, damping=0.6)
        assert result.value == pytest.approx(by_networkx(oracle, alpha=0.6), abs=1e-9), title
        assert result.converged and result.verify()


@pytest.mark.parametrize(
    "file",
    [
        "wiki-Vote.txt.gz",
        "email-Eu-core.txt.gz",
        pytest.param("email-Enron.txt.gz", marks=pytest.mark.slow),
        "ca-GrQc.txt",
    ],
)
def test_real_directed_graphs(cluster, file):
    path = shared(f"real/{file}")
    with (gzip.open if file.endswith(".gz") else open)(path, "rt") as text:
        scores = by_networkx(nx.parse_edgelist(text, nodetype=int, create_using=nx.DiGraph))
    graph = lk.load(path, directed=True)
    values = [
        lk.run("pagerank", graph, b, w, cluster=cluster, tol=1e-11).value for b, w in VERSIONS[::2]
    ]
    assert np.abs(np.array(values) - scores).max() < 1e-9
    assert np.ptp(values, axis=0).max() < 1e-12


@pytest.mark.parametrize("kind", ["directed", "undirected"])
def test_graphalytics(cluster, kind):
    graph = lk.load(shared(f"graphalytics/example-{kind}.e"), directed=kind == "directed")
    official = np.loadtxt(shared(f"graphalytics/example-{kind}-PR"))[:, 1]
    for backend, workers in VERSIONS:
        result = lk.run(
            "pagerank", graph, backend, workers, cluster=cluster, tol=0, max_iterations=2
        )
        assert result.value == pytest.approx(official, abs=1e-14)
        assert (result.iterations, len(result.iteration_seconds), result.converged) == (2, 2, False)


@pytest.mark.parametrize("send", ["vertex", "edge"])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_bytes_follow_the_cut(cluster, send, partition):
    oracle = nx.gnm_random_graph(60, 700, seed=1, directed=True)

    def run(**options):
        return lk.run(
            "pagerank",
            from_nx(oracle),
            "mpi",
            3,
            cluster=cluster,
            partition=partition,
            send=send,
            **options,
        )

    assert run().value == pytest.approx(by_networkx(oracle), abs=1e-9)
    one, two = run(max_iterations=1), run(max_iterations=2)
    owner = one.partition.owner(np.arange(60))
    cut = [(owner[u], v) for u, v in oracle.edges if owner[u] != owner[v]]
    values = len(cut) if send == "edge" else len(set(cut))
    assert (two.trace.bytes_sent - one.trace.bytes_sent).sum() == 8 * values + 16 * 3 * 2
    assert two.trace.collectives - one.trace.collectives == 2


def test_a_ranks_memory_falls_with_p(cluster):
    def peak(comm, part):
        tracemalloc.start()
        pagerank.mpi(comm, part, max_iterations=2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return comm.allreduce(most, lk.MPI.MAX)

    graph = lk.load("banded", size=200_000)
    one, eight = (lk.run(peak, graph, workers=p, cluster=cluster).value for p in (1, 8))
    assert one > graph.neighbors.nbytes and eight < one / 7


@pytest.mark.parametrize(
    "options", [{"damping": 85}, {"tol": -1}, {"dangling": "keep"}, {"max_iterations": 2.5}]
)
def test_bad_options_on_ranks_are_plain_errors(cluster, options):
    with pytest.raises(lk.InputError, match=next(iter(options))):
        lk.run("pagerank", lk.load("karate"), "mpi", 2, cluster=cluster, **options)


def test_the_verifier_rejects():
    graph = lk.generators.rmat(8, 4, directed=True)
    for options in ({"dangling": "drop"}, {"max_iterations": 3}):
        with pytest.raises(lk.WrongAnswer):
            pagerank.verify(graph, pagerank.serial(graph, **options))


def test_scattered_has_the_degrees_of_banded():
    for name in ("banded", "scattered"):
        graph = lk.load(name, size="tiny")
        assert set(graph.degrees) == set(graph.reversed().degrees) == {16}


@pytest.mark.parametrize("backend, workers", [("serial", 1), ("threads", 3), ("mpi", 2)])
def test_a_large_graph_with_hubs(cluster, backend, workers):
    src, dst = np.random.default_rng(0).integers(150_000, size=(2, 1_500_000))
    src[::9], dst[1::9] = src[::9] % 7 * 20_001, dst[1::9] % 7 * 20_003
    graph = lk.Graph.from_edges(src, dst, 150_000, directed=True)
    run = lk.run("pagerank", graph, backend, workers, cluster=cluster, tol=0, max_iterations=4)
    assert run.verify()  # by SciPy


@pytest.mark.parametrize("backend, workers", [("serial", 1), ("threads", 3)])
def test_the_ordered_method(backend, workers):
    for title, oracle in awkward_graphs().items():
        result = lk.run("pagerank", from_nx(oracle), backend, workers, method="ordered")
        assert result.value == pytest.approx(by_networkx(oracle), abs=1e-8), title


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("file", ["real/wiki-Vote.txt.gz", "graphalytics/example-directed.e"])
def test_the_methods_agree_on_public_graphs(file, directed):
    graph = lk.load(shared(file), directed=directed)
    plain = lk.run("pagerank", graph)
    assert plain.verify()
    for backend, workers in [("serial", 1), ("threads", 2), ("threads", 7)]:
        ordered = lk.run("pagerank", graph, backend, workers, method="ordered")
        assert np.abs(ordered.value - plain.value).max() < 1e-12


def test_ranks_refuse_the_ordered_method_and_name_the_way_out():
    with pytest.raises(lk.LabError, match='partition="cyclic"'):
        lk.project("pagerank", lk.load("karate"), 2, method="ordered", network="ethernet")
