import re
import shutil

import networkx as nx
import pytest
from support import course, shared


@pytest.mark.parametrize(
    "case, ranks",
    [
        ("own_sink", 0),
        pytest.param("own_sink", 2, marks=pytest.mark.slow),
        ("own_sink", 3),
        pytest.param("spec_example", 0, marks=pytest.mark.slow),
        pytest.param("spec_example", 2, marks=pytest.mark.slow),
        pytest.param("spec_example", 3, marks=pytest.mark.slow),
        pytest.param("own_random200", 0, marks=pytest.mark.slow),
        pytest.param("own_random200", 2, marks=pytest.mark.slow),
        pytest.param("own_random200", 3, marks=pytest.mark.slow),
    ],
)
def test_pagerank(tmp_path, case, ranks):
    done = course(ranks, "pagerank", shared(f"course/pagerank/{case}.graph"), tmp_path / "out")
    assert re.fullmatch(r"Number of iterations: \d+ average time: \d+\.\d{3}s\n", done.stdout), done
    assert (tmp_path / "out").read_bytes() == shared(f"course/pagerank/{case}.pr.txt").read_bytes()


@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.slow), 3, pytest.param(4, marks=pytest.mark.slow)]
)
def test_centrality(tmp_path, ranks):
    done = course(ranks, "centrality", shared("course/centrality/small"), tmp_path / "out", 10)
    assert done.stdout.startswith("Elapsed time"), done
    assert (tmp_path / "out").read_text() == shared("course/centrality/small-k10.txt").read_text()


@pytest.mark.parametrize(
    "ranks, algorithm",
    [(0, "bfs"), (3, "colorprop"), pytest.param(2, "unionfind", marks=pytest.mark.slow)],
)
def test_connectivity(tmp_path, ranks, algorithm):
    oracle = nx.gnm_random_graph(300, 200, seed=2)
    (tmp_path / "g.graph").write_text("300 200\n" + "".join(f"{u} {v}\n" for u, v in oracle.edges))
    sizes = [len(component) for component in nx.connected_components(oracle)]
    done = course(ranks, "connectivity", tmp_path / "g.graph", "--algorithm", algorithm)
    assert re.findall(r"\d+", done.stdout.splitlines()[0]) == [
        str(x) for x in (len(sizes), sizes.count(1), max(sizes))
    ]


def assert_one_message(done, message, folder, files):
    assert done.returncode != 0 and not done.stdout
    assert done.stderr.count(message) == 1 and "Traceback" not in done.stderr
    assert sorted(path.name for path in folder.iterdir()) == files


@pytest.mark.parametrize(
    "text, output, message",
    [
        ("4 5\n2\n3\n", "out", "promises 5 edges, and there are 2"),
        ("4 5\n2\n3\nx\n1 2\n", "out", "line 4 ('x')"),
        pytest.param("4 5\n2\n3\n4\n1 2\n", "g", "is an input too", marks=pytest.mark.slow),
        pytest.param("4 5\n2\n3\n4\n1 2\n", "g/out", "Cannot write", marks=pytest.mark.slow),
    ],
)
def test_a_bad_file_ends_all_ranks_with_one_message(tmp_path, text, output, message):
    (tmp_path / "g").write_text(text)
    assert_one_message(
        course(2, "pagerank", tmp_path / "g", tmp_path / output), message, tmp_path, ["g"]
    )
    assert (tmp_path / "g").read_text() == text


def test_a_bad_file_on_another_rank(tmp_path):
    shutil.copytree(
        shared("course/centrality/small"), tmp_path / "in", copy_function=shutil.copyfile
    )
    (tmp_path / "in" / "graph_5.txt").write_text("1 4\n5 0\n1 2\n")
    done = course(3, "centrality", tmp_path / "in", tmp_path / "out", 10)
    assert_one_message(done, "graph_5.txt: the header promises", tmp_path, ["in"])


def test_a_bad_flag_is_reported_once(tmp_path):
    assert_one_message(course(2, "pagerank", "--fast"), "No such option", tmp_path, [])
