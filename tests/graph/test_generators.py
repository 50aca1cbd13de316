import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import labkit as lk
from labkit.graph import catalogue


def sizes(graph):
    return np.bincount(connected_components(graph.to_scipy(), directed=False)[1])


@pytest.mark.parametrize(
    "name, size", [("rmat", 8), ("uniform", 300), ("grid", 300), ("islands", 300), ("web", 900)]
)
def test_the_seed_decides_the_graph(name, size):
    first, again, other = (getattr(lk.generators, name)(size, seed=s).edges() for s in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


def test_large_stand_ins_have_the_courses_components():
    web, islands = sizes(lk.load("web", size="large")), sizes(lk.load("islands:large"))
    assert (len(web), web.max()) == (2746, 855_802)
    assert (len(islands), islands.max()) == (80_010, 10)


def test_a_whole_grid_is_networkxs():
    oracle = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5), ordering="sorted")
    assert lk.generators.grid(25, keep=1).edges().tolist() == sorted(map(sorted, oracle.edges))


def test_rmat_picks_quarters_with_graph500s_chances():
    src, dst = lk.generators.rmat_edges(1, 0, 200_000, 0)
    assert np.bincount(2 * src + dst) / 200_000 == pytest.approx(
        [0.57, 0.19, 0.19, 0.05], abs=0.005
    )


@pytest.mark.parametrize(
    "name", [n for n, r in catalogue.entries("recipes").items() if "sizes" in r]
)
def test_a_recipe_takes_a_number_of_vertices(name):
    assert lk.load(name, size=600).n == lk.load(f"{name}:600").n == 600
    assert lk.load(name, size="tiny").m > 0


@pytest.mark.parametrize("n", [1, 2, 3, 159, 160, 161, 480])
def test_generators_reach_down_to_one_vertex(n):
    for generate in (lk.generators.web, lk.generators.islands, lk.generators.grid):
        assert generate(n).n == n


def test_unknown_names_list_the_known():
    with pytest.raises(FileNotFoundError, match="islands"):
        lk.load("wbe")
    with pytest.raises(lk.InputError, match="Did you mean 'small'"):
        lk.load("web:smal")
