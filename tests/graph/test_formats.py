import bz2
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from support import DATA, from_nx, shared

import labkit as lk

KNOWN = json.loads((DATA / "expected.json").read_text()) if DATA.is_dir() else {"": {"n": 0}}


def by_id(graph):
    return graph.ids[graph.edges()].tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, name="g.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lk.load(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "file", [name for name, known in KNOWN.items() if len(known) > 1 or not name]
)
def test_public_files(file):
    path, known = shared(file), KNOWN[file]
    if "refused" in known:
        with pytest.raises(lk.InputError, match=known["refused"]):
            lk.load(path, directed=False)
        return
    graph = lk.load(path, directed=False)
    count, _, largest = lk.components(lk.run("unionfind", graph).value)
    trussness = lk.run("truss", graph).value
    found = [graph.n, graph.m, count, largest, lk.run("triangles", graph).value]
    found += [trussness.max(), (trussness == trussness.max()).sum()]
    names = ["n", "m", "components", "largest_component", "triangles", "k_max", "k_max_edges"]
    assert found == [known[name] for name in names]
    assert not any("CUT SHORT" in remark for remark in graph.remarks)


def test_public_colors_and_directions():
    email = lk.load(
        shared("real/email-Eu-core.txt.gz"),
        colors=shared("real/email-Eu-core-department-labels.txt"),
    )
    assert (len(set(email.colors)), email.colors[:3].tolist()) == (42, [1, 1, 21])
    labels = shared("real/musae_facebook_target.csv")
    pages = lk.load(shared("real/musae_facebook_edges.csv"), colors=(labels, "page_type"))
    assert pages.colors.tolist() == pd.read_csv(labels).page_type.tolist()
    with pytest.raises(lk.InputError, match="which of id, facebook_id"):
        lk.load(shared("real/musae_facebook_edges.csv"), colors=labels)
    assert np.bincount(lk.load(shared("real/polblogs.gml"), colors="value").colors).tolist() == [
        758,
        732,
    ]
    directed = [
        "real/wiki-Vote.txt.gz",
        "formats/gapbs/4.gr",
        "formats/gapbs/4.mtx",
        "formats/networkit/foodweb-baydry.konect",
    ]
    assert all(lk.load(shared(file)).directed for file in directed)
    assert not any(
        lk.load(shared(f)).directed for f in ("formats/lagraph/A.mtx", "formats/gapbs/4.el")
    )
    assert lk.load(shared("course/centrality/small")).colors[:2].tolist() == [0, 1]
    assert lk.load(shared("course/pagerank/own_sink.graph")).degrees.tolist() == [2, 2, 1, 1, 0]


CLEAN = "from,to\n12,7\n7,300\n300,5\n"


# These two write no time of day: the bytes name their test, and all pytest workers must agree.
def gzipped(data):
    return gzip.compress(data, mtime=0)


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("folder/g.csv"), data, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo("__MACOSX/folder/._g.csv"), "")
    return file.getvalue()


@pytest.mark.parametrize(
    "saved",
    [
        *(pack(CLEAN.encode()) for pack in (gzipped, bz2.compress, lzma.compress, zipped)),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Liens réels\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n", "\n# x\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " ", " , ", "|", "\u00a0")),
        CLEAN.rstrip(),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"from","to"\n"12","7"\n"7","300"\n"300","5"\n',
        'Survey 2024,,\n,,\nA,B,note\n12.0,7.0,x\n7.0,300.0,\n300.0,5.0,"a, b"\n',
        "12,0;7,0\n7,0;300,0\n300,0;5,0\n",
        "1.2e+01 7.0e+00\n7.0e+00 3.00e+02\n3.00e+02 5.0e+00\n",
        ",a,b\n0,12,7\n1,7,300\n2,300,5\n",
        "weight,target,source\n1,7,12\n1,300,7\n1,5,300\n",
        'from,to,note\n12,7,"two\nlines"\n7,300,x\n300,5,y\n',
        "12 7 0,5\n7 300 1,5\n300 5 2,5 # last\n",
        "12 7 {}\n7 300 {'weight': 2}\n300 5 {}\n",
    ],
    ids=lambda saved: repr(saved[:24]),
)
def test_as_people_save_it(read, saved):
    assert by_id(read(saved)) == [[5, 300], [7, 12], [7, 300]]


@pytest.mark.parametrize(
    "text, options, edges",
    [
        ("-5 9\n9 4000000000000\n", {}, [[-5, 9], [9, 4 * 10**12]]),
        (f"{2**70} 1\n1 {2**70 + 1}\n", {}, [[1, 2**70], [1, 2**70 + 1]]),
        ('Source,Target\n"Ng, Jo",Zoë\n#tag,Zoë\n', {}, [["#tag", "Zoë"], ["Ng, Jo", "Zoë"]]),
        ("ann bo\nbo cy\n", {}, [["ann", "bo"], ["bo", "cy"]]),
        ("who,whom,times\nann,bo,2\n", {}, [["ann", "bo"]]),
        ("ann bo\ncy di\n", {"header": True}, [["cy", "di"]]),
        ("ann bo\ncy di\n", {"header": False}, [["ann", "bo"], ["cy", "di"]]),
        ("1.1 1.2\n1.2 007\n", {"format": "names"}, [["007", "1.2"], ["1.1", "1.2"]]),
        ("id,x,y\n1,5,6\n", {"columns": ["x", "y"]}, [[5, 6]]),
        ("3 2\n0 1\n1 2\n", {"format": "edgelist"}, [[0, 1], [1, 2], [2, 3]]),
        ("3 2\n0 1\n1 2\n", {"name": "g.graph"}, [[0, 1], [1, 2]]),
        ("% bip unweighted\n1 1\n", {}, [["left 1", "right 1"]]),
        ("# Directed graph\n2 1\n2 2\n", {}, [[2, 1], [2, 2]]),
        ("%%MatrixMarket matrix array real general\n2 2\n0\n1\n0\n0\n", {}, [[2, 1]]),
    ],
)
def test_ids_and_options(read, text, options, edges):
    assert by_id(read(text, **options)) == edges


@pytest.mark.parametrize(
    "content, name, message",
    [
        ("3 2\n0 1\n1 2\n", "g.txt", 'format="connectivity" or format="edgelist"'),
        ("ann bo\ncy di\n", "g.txt", "line 1.*header=True"),
        ("id,x,y\n1,5,6\n", "g.csv", "columns="),
        ("1 2\n3 4\n5\n", "g.txt", r"line 3 \('5'\): an edge needs two ends"),
        ("1 x\n3 4\n5 6\n7 8\n", "g.txt", "line 1.*'x' is no whole number"),
        ("a,b\n1,2\n1.23457E+11,2\n", "g.csv", "line 3.*no whole number"),
        ("1,2\n,4\n5,6\n", "g.csv", "line 2"),
        ("0 1 2\n1 0\n2 0 1 3\n", "g.txt", "adjacency list"),
        ("9 5\n0 1\n1 2\n", "g.graph", "promises 5 edges"),
        ("3 1\n2\n3\n\n", "g.graph", "promises|does not list"),
        ("4000000000 1\n0 1\n", "g.graph", "claims 4,000,000,000 vertices"),
        ("p sp 4000000000 1\na 1 2 1\n", "g.gr", "max_vertices"),
        (
            "%%MatrixMarket matrix coordinate pattern general\n900000000 900000000 0\n",
            "g",
            "max_vertices",
        ),
        (b"\xff\xff\xff\x7f\0\0\0\0", "g.gra", "too short"),
        ("", "g.txt", "no edge"),
        ("<html>Not found</html>", "g.txt", "HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "g.png", "neither text nor"),
        (gzipped(CLEAN.encode())[:-9], "g.gz", "cut short"),
        ("graph [\n node [ id 1 ]\n edge [ source 1 target 2 ]\n]", "g.gml", "undefined target"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "g.xml", "entities"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refusals(read, content, name, message):
    with pytest.raises(lk.InputError, match=message):
        read(content, name)


@pytest.mark.parametrize("pack", [gzipped, lzma.compress, zipped])
def test_the_limit_on_unpacking_can_be_raised(read, pack):
    data = pack(b"0 1\n" * 100_000)
    with pytest.raises(lk.InputError, match="max_bytes"):
        read(data, max_bytes=300_000)
    assert "repeated edges merged: 99,999" in repr(read(data, max_bytes=400_000))


def test_colors(read, tmp_path):
    (labels := tmp_path / "labels.csv").write_bytes(
        "Teams\nnode;team\n5;é\n7;b\n12;b\n300;é\n9;c\n".encode("cp1252")
    )
    graph = read(CLEAN, colors=labels)
    assert dict(zip(graph.ids, graph.colors, strict=True)) == {
        5: "é",
        7: "b",
        9: "c",
        12: "b",
        300: "é",
    }
    assert read("from,to,team\n1,2,x\n2,1,y\n", colors="team").colors.tolist() == ["x", "y"]
    labels.write_text("label,age,id\nx,1,5\ny,2,7\ny,3,12\nx,4,300\n")
    assert read(CLEAN, colors=labels).colors.tolist() == ["x", "y", "y", "x"]
    for text, message in (
        ("5 1\n", "3 of 4 vertices have no color"),
        ("5 1\n5 2\n", "line 2.*already"),
    ):
        labels.write_text(text)
        with pytest.raises(lk.InputError, match=message):
            read(CLEAN, colors=labels)


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def as_matrix_market(oracle):
    scipy.io.mmwrite(file := io.BytesIO(), nx.to_scipy_sparse_array(oracle), symmetry="symmetric")
    return file.getvalue().decode()


# name: a writer that shares no code with the reader, a file name, and the first vertex's id
WRITERS = {
    "edgelist": (lambda g: "\n".join(nx.generate_edgelist(g, data=False)) + "\n", "g.txt", 0),
    "connectivity": (lambda g: lines([(len(g), g.size()), *g.edges]), "g.graph", 0),
    "pagerank": (
        lambda g: lines([(len(g), g.size()), *([v + 1 for v in g[u] if v > u] for u in g)]),
        "g.graph",
        1,
    ),
    "metis": (
        lambda g: lines([(len(g), g.size()), *([v + 1 for v in g[u]] for u in g)]),
        "g.graph",
        1,
    ),
    "weighted metis": (
        lambda g: lines(
            [(len(g), g.size(), 11), *([7, *(x for v in g[u] for x in (v + 1, 3))] for u in g)]
        ),
        "g.graph",
        1,
    ),
    "dimacs": (
        lambda g: lines([("p edge", len(g), g.size()), *(("e", u + 1, v + 1) for u, v in g.edges)]),
        "g.col",
        1,
    ),
    "pace": (
        lambda g: lines([("p tw", len(g), g.size()), *((u + 1, v + 1) for u, v in g.edges)]),
        "g.gr",
        1,
    ),
    "mtx": (as_matrix_market, "g.mtx", 1),
    "gml": (lambda g: "\n".join(nx.generate_gml(g)) + "\n", "g.gml", 0),
    "graphml": (lambda g: "\n".join(nx.generate_graphml(g)) + "\n", "g.graphml", 0),
}


def oracle_for(seed):
    return nx.gnm_random_graph(20 + 3 * seed, 30 + seed, seed=seed)


@pytest.mark.parametrize("format", WRITERS)
def test_round_trips_by_content_alone(read, format):
    write, _, first = WRITERS[format]
    for seed in range(8):
        oracle = oracle_for(seed)
        text = write(oracle)
        saved = [text, text.replace("\n", "\r\n").encode("utf-16"), gzip.compress(text.encode())][
            seed % 3
        ]
        graph = read(saved, "no-extension", directed=False)
        assert (graph.ids[graph.edges()] - first).tolist() == sorted(map(sorted, oracle.edges))
        assert format == "edgelist" or graph.n == len(oracle)


@pytest.mark.parametrize("format", WRITERS)
def test_damage_is_refused_or_harmless(read, format):
    """A lost last part, or a stray letter in a vertex, never gives another graph silently."""
    write, name, _ = WRITERS[format]
    for seed in range(12):
        rng, text = np.random.default_rng(seed), write(oracle_for(seed))
        rows, whole = text.splitlines(keepends=True), by_id(read(text, name))
        at = int(rng.integers(len(rows) // 2, len(rows) - 1))
        damaged = ["".join([*rows[:at], "?" + rows[at], *rows[at + 1 :]])]
        if format != "edgelist":  # which states no size
            damaged.append("".join(rows[:at]))
        for each in damaged:
            try:
                assert by_id(read(each, name)) == whole
            except lk.InputError as error:
                assert name in str(error)


@pytest.mark.parametrize("name", ["g.gra", "g.lkg"])
def test_binary_round_trips_and_damage(read, tmp_path, name):
    for seed in range(8):
        rng, graph = np.random.default_rng(seed), from_nx(oracle_for(seed))
        lk.save(graph, tmp_path / name, overwrite=True)
        data = (tmp_path / name).read_bytes()
        assert by_id(read(gzip.compress(data), "packed")) == by_id(graph)
        for at in rng.integers(len(data), size=12).tolist():
            with pytest.raises(lk.InputError):
                read(data[: max(at, 14)], name)
            try:
                assert by_id(
                    read(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :], name)
                ) == by_id(graph)
            except lk.InputError as error:
                assert name in str(error)


def test_the_centrality_folder_and_graphalytics_round_trip_and_damage(tmp_path):
    for seed in range(5):
        oracle, folder = oracle_for(seed), tmp_path / str(seed)
        folder.mkdir()
        for i in range(3):
            vertices, edges = [(v, v % 4) for v in list(oracle)[i::3]], list(oracle.edges)[i::3]
            (folder / f"graph_{i}.txt").write_text(
                lines([(len(vertices), len(edges)), *vertices, *edges])
            )
        (folder / "g.v").write_text(lines([v] for v in oracle))
        (folder / "g.e").write_text(lines(oracle.edges))
        for graph in (lk.load(folder), lk.load(folder / "g.e"), lk.load(folder / "g.v")):
            assert (graph.n, by_id(graph)) == (len(oracle), sorted(map(sorted, oracle.edges)))
        (folder / f"graph_{seed % 3}.txt").unlink()
        (folder / "g.v").write_text("0\n1\n")
        for path in (folder, folder / "g.e"):
            with pytest.raises(lk.InputError):
                lk.load(path)


def test_lkg_keeps_everything_and_version_1_still_opens(read, tmp_path):
    old = lk.load(Path(__file__).with_name("graph-v1.lkg"))
    assert (by_id(old), old.colors.tolist(), old.directed) == (
        [["a", "é"], ["é", "é"]],
        [3, 5],
        True,
    )
    graph = read(f"{2**70} 1\n1 {2**70}\n", colors=["x", "y"])
    lk.save(graph, tmp_path / "g.lkg")
    assert repr(lk.load(tmp_path / "g.lkg")) == repr(graph) and by_id(
        lk.load(tmp_path / "g.lkg")
    ) == [[1, 2**70]]
    with pytest.raises(FileExistsError):
        lk.save(old, tmp_path / "g.lkg")
    with pytest.raises(lk.InputError, match="Upgrade"):
        read(b'LABKIT GRAPH\n{"version": 2}\n')


def test_conversions():
    club = nx.relabel_nodes(nx.karate_club_graph(), lambda v: f"m{v}")
    graph = lk.Graph.from_networkx(club, colors="club")
    back = graph.to_networkx()
    assert nx.utils.edges_equal(back.edges, club.edges) and dict(back.nodes(data="color")) == dict(
        club.nodes(data="club")
    )
    assert (
        by_id(lk.Graph.from_pandas(nx.to_pandas_edgelist(club)))
        == graph.to_pandas().values.tolist()
    )
    for oracle in (nx.karate_club_graph(), nx.gn_graph(20, seed=1)):
        matrix = nx.to_scipy_sparse_array(oracle, weight=None)
        again = lk.Graph.from_scipy(matrix)
        assert again.directed == oracle.is_directed() and (again.to_scipy() != matrix).nnz == 0


@pytest.mark.slow
def test_a_large_file_is_read_in_pieces_to_the_same_graph(read):
    ends = np.random.default_rng(0).integers(50_000, size=(250_000, 2))
    text, edges = lines(ends), np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0).tolist()
    assert by_id(read(text)) == by_id(read(f"50000 250000\n{text}")) == edges
    assert by_id(read("w to from\n" + lines((1, v, u) for u, v in ends))) == edges
    with pytest.raises(lk.InputError, match="line 250001"):
        read(text + "7\n")
    with pytest.raises(lk.InputError, match="promises 300,000"):
        read(f"50000 300000\n{text}")


def test_graphalytics_finds_its_properties_whatever_the_name(tmp_path):
    (tmp_path / "g{1}.e").write_text("0 1\n")
    (tmp_path / "g{1}.v").write_text("0\n1\n")
    (tmp_path / "g{1}.properties").write_text("graph.g.directed = true\n")
    assert lk.load(tmp_path / "g{1}.e").directed
