import tracemalloc

import networkx as nx
import numpy as np
import pytest
from support import PARTITIONS, awkward_graphs, expected, from_nx, shared

import labkit as lk
from labkit.algorithms import groups

HOWS = [
    {"backend": "serial"},
    pytest.param({"backend": "serial", "memory": 400}, marks=pytest.mark.slow),
    {"backend": "threads", "workers": 2},
    pytest.param({"backend": "threads", "workers": 5, "memory": 2000}, marks=pytest.mark.slow),
    pytest.param({"backend": "mpi", "workers": 1, "queries": "async"}, marks=pytest.mark.slow),
    {"backend": "mpi", "workers": 2, "partition": "block", "batch": 40},
    pytest.param(
        {"backend": "mpi", "workers": 2, "partition": "random", "threads": 2},
        marks=pytest.mark.slow,
    ),
    pytest.param(
        {"backend": "mpi", "workers": 3, "partition": "balanced", "queries": "async", "batch": 40},
        marks=pytest.mark.slow,
    ),
    pytest.param({"backend": "mpi", "workers": 5, "memory": 400}, marks=pytest.mark.slow),
]
REAL = [
    pytest.param("facebook_combined.txt.gz", marks=pytest.mark.slow),
    "email-Eu-core.txt.gz",
    pytest.param("wiki-Vote.txt.gz", marks=pytest.mark.slow),
    pytest.param("ca-GrQc.txt", marks=pytest.mark.slow),
    pytest.param("email-Enron.txt.gz", marks=pytest.mark.slow),
    pytest.param("com-dblp.csv.gz", marks=pytest.mark.slow),
    pytest.param("musae_facebook_edges.csv", marks=pytest.mark.slow),
    pytest.param("road-NY.gr.xz", marks=pytest.mark.slow),
    pytest.param("polblogs.gml", marks=pytest.mark.slow),
]


def oracles():
    yield from awkward_graphs().values()
    for seed in range(3):
        yield nx.powerlaw_cluster_graph(50, 2 + 2 * seed, 0.7, seed=seed)
        yield nx.relaxed_caveman_graph(6, 6, 0.15, seed=seed)


def simple(oracle):
    plain = nx.Graph(oracle)
    plain.remove_edges_from(list(nx.selfloop_edges(plain)))
    return plain


def groups_of(plain, k):
    return sorted(map(sorted, nx.connected_components(nx.k_truss(plain, k))))


@pytest.mark.parametrize(
    "how",
    HOWS,
    ids=lambda how: "-".join(map(str, how.values())),
)
def test_against_networkx(cluster, how):
    def run(name, **options):
        ours = {key: v for key, v in how.items() if key != "memory" or name != "triangles"}
        result = lk.run(name, graph, cluster=cluster, **ours, **options)
        assert result.verify()
        return result.value

    for i, oracle in enumerate(oracles()):
        plain, twice = simple(oracle), np.array([*oracle.edges] * 2, int).reshape(-1, 2)
        graph = lk.Graph.from_edges(*twice.T, len(oracle), oracle.is_directed())
        trussness = {frozenset(e): k for k in range(2, 12) for e in nx.k_truss(plain, k).edges}
        assert run("triangles") == sum(nx.triangles(plain).values()) // 3
        assert run("truss").tolist() == [
            trussness[frozenset(e)] for e in sorted(map(sorted, plain.edges))
        ]
        ks = range(2 + i % 3, 11, 1 + i % 2)
        found = {k: [g.tolist() for g in its] for k, its in run("groups", k=ks).items()}
        assert found == {k: groups_of(plain, k) for k in ks}
        k, least = 2 + i % 4, i % 3
        touched = {
            v: [j for j, group in enumerate(groups_of(plain, k)) if {v, *plain[v]} & set(group)]
            for v in sorted(plain)
        }
        found = [(v, its.tolist()) for v, its in run("influencers", k=k, min_groups=least).items()]
        assert found == [(v, its) for v, its in touched.items() if len(its) >= least]


@pytest.mark.parametrize(
    "backend, workers, more",
    [
        ("serial", 1, {}),
        ("threads", 2, {}),
        ("threads", 5, {}),
        ("mpi", 1, {}),
        ("mpi", 3, {"partition": "block", "batch": 40}),
        pytest.param("mpi", 5, {}, marks=pytest.mark.slow),
    ],
)
def test_the_plain_method(cluster, backend, workers, more):
    how = {"cluster": cluster, "method": "plain", **more}
    for oracle in oracles():
        plain = simple(oracle)
        trussness = {frozenset(e): k for k in range(2, 12) for e in nx.k_truss(plain, k).edges}
        found = lk.run("truss", from_nx(oracle), backend, workers, **how).value
        assert found.tolist() == [trussness[frozenset(e)] for e in sorted(map(sorted, plain.edges))]
        triangles = lk.run("triangles", from_nx(oracle), backend, workers, **how).value
        assert triangles == sum(nx.triangles(plain).values()) // 3


def test_the_plain_method_refuses_what_it_cannot_do_on_ranks():
    with pytest.raises(lk.LabError, match="neither threads= nor queries="):
        lk.project(
            "truss", lk.load("karate"), 2, method="plain", queries="async", network="ethernet"
        )


@pytest.mark.slow
@pytest.mark.parametrize("file", ["email-Eu-core.txt.gz", "ca-GrQc.txt", "road-NY.gr.xz"])
@pytest.mark.parametrize("how", [{"backend": "serial"}, HOWS[2], {"workers": 2}], ids=str)
def test_the_plain_method_on_real_graphs(cluster, file, how):
    graph, known = lk.load(shared(f"real/{file}")), expected(f"real/{file}")
    how = how | {"cluster": cluster, "method": "plain"}
    assert lk.run("triangles", graph, **how).value == known["triangles"]
    ks, counts = np.unique(lk.run("truss", graph, **how).value, return_counts=True)
    assert dict(zip(map(str, ks), counts, strict=True)) == known["edges_by_trussness"]


@pytest.mark.parametrize("file", REAL)
def test_real_graphs(cluster, file):
    graph, known = lk.load(shared(f"real/{file}")), expected(f"real/{file}")
    for how in (
        {"backend": "serial"},
        HOWS[2],
        {"workers": 3},
        {"workers": 2, "threads": 2, "queries": "async"},
    ):
        assert lk.run("triangles", graph, cluster=cluster, **how).value == known["triangles"]
        ks, counts = np.unique(
            lk.run("truss", graph, cluster=cluster, **how).value, return_counts=True
        )
        assert dict(zip(map(str, ks), counts, strict=True)) == known["edges_by_trussness"]


@pytest.mark.parametrize("n", [20, 36, 3000])
@pytest.mark.parametrize("partition", PARTITIONS[::2])
def test_planted_influencers_are_found_and_are_in_no_group(cluster, n, partition):
    graph = lk.load("communities", size=n)
    result = lk.run(
        "influencers", graph, "mpi", 3, cluster=cluster, partition=partition, k=5, min_groups=3
    )
    assert list(result.value) == np.flatnonzero(graph.colors == "influencer").tolist() != []
    assert (
        sorted(np.concatenate(result.groups)) == np.flatnonzero(graph.colors == "member").tolist()
    )


def test_the_prefilter_saves_wedges_and_changes_nothing():
    graph = lk.load("social:small")
    on, off = (lk.run("groups", graph, k=20, prefilter=choice) for choice in (True, False))
    assert [g.tolist() for g in on.value[20]] == [g.tolist() for g in off.value[20]] != []
    assert on.trace.table.work[0, "wedges"] < off.trace.table.work[0, "wedges"]


def test_every_stage_is_shared_among_ranks_and_threads(cluster):
    graph = lk.load("social:small")
    trace = lk.run("influencers", graph, "mpi", 3, cluster=cluster, k=12, min_groups=1).trace
    for phase in ("prefilter", "wedges", "peel", "influencers"):
        work = trace.table.work[:, phase]
        assert 0 < work.max() < work.sum() / 2, phase
    trace = lk.run("truss", graph, "threads", 2).trace
    assert trace.work[:, trace.phases.index("peel")].min() > 0.2 * trace.table.work[0, "peel"]


def test_memory_follows_edges_and_not_triangles(cluster):
    def peak(comm, part):
        tracemalloc.start()
        found = groups.mpi(comm, part, k=range(3, 700, 300), batch=20_000, memory=2**20)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return comm.allreduce(most, lk.MPI.MAX), [len(its) for its in found.values()]

    clique = from_nx(nx.complete_graph(500))  # 20 million triangles
    most, counts = lk.run(peak, clique, workers=2, cluster=cluster, partition="cyclic").value
    assert counts == [1, 1, 0] and most < 200 * clique.m


@pytest.mark.parametrize(
    "name, options, wrong",
    [
        ("triangles", {}, 44),
        ("truss", {}, np.full(78, 3)),
        ("groups", {"k": 5}, {5: []}),
        ("influencers", {"k": 5, "min_groups": 1}, {0: np.array([0])}),
    ],
)
def test_the_verifiers_reject(name, options, wrong):
    with pytest.raises(lk.WrongAnswer):
        lk.ALGORITHMS[name].verify(lk.load("karate"), wrong, **options)
