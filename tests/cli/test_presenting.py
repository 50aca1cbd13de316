import labkit as lk
from labkit.cli.presenting import PRESENTERS, present


def test_a_new_algorithms_value_is_not_taken_for_components():
    path = lk.Graph.from_edges([0, 1], [1, 2])
    answer = present(lk.run(lambda graph: graph.degrees, path))
    assert "components" not in answer.summary
    assert list(answer.rows) == [(0, 1), (1, 2), (2, 1)]


def test_every_built_in_has_a_summary_of_its_own():
    assert PRESENTERS.keys() == lk.ALGORITHMS.keys()
