"""Whole answers to the labs' exercises, each judged by its lab's own check cell.

The expected scores are model-labelled: a language model wrote the answers, and said what each
deserves. No instructor has marked them.
"""

import ast
import re
import textwrap
from typing import NamedTuple

import nbformat
import pytest
from support import ROOT

pytestmark = pytest.mark.slow

SOLUTION = re.compile(r" *### BEGIN SOLUTION.*### END SOLUTION", re.DOTALL)


class Answer(NamedTuple):
    name: str
    lab: str
    exercise: str  # the id of its cell
    points: float | tuple[float, float]  # or the least and the most that would be fair
    feedback: str  # a part of what the student must be told
    code: str  # it takes the place of the lab's solution


ANSWERS = [
    Answer(
        "looks only at the last of the sorted neighbors",
        lab="00",
        exercise="peaks-threads",
        points=6,
        feedback="passed",
        code="""
        found = 0
        for u in prange(len(offsets) - 1):
            end = offsets[u + 1]
            if end == offsets[u] or neighbors[end - 1] < u:
                found += 1
        return found
        """,
    ),
    Answer(
        "counts in one shared element",
        lab="00",
        exercise="peaks-threads",
        points=4,
        feedback="A race on found[0]",
        code="""
        found = np.zeros(1, np.int64)
        for u in prange(len(offsets) - 1):
            highest = -1
            for e in range(offsets[u], offsets[u + 1]):
                highest = max(highest, neighbors[e])
            if highest < u:
                found[0] = found[0] + 1
        return found[0]
        """,
    ),
    Answer(
        "never adds up the counts of the ranks",
        lab="00",
        exercise="peaks-mpi",
        points=(0, 2),
        feedback="neither sends nor receives",
        code="""
        found = 0
        for i, u in enumerate(part.vertices):
            if not any(v > u for v in part.neighbors_of(i)):
                found += 1
        return found
        """,
    ),
    Answer(
        "keeps one queue in an array",
        lab="01",
        exercise="bfs-serial",
        points=5,
        feedback="passed",
        code="""
        n = len(offsets) - 1
        component = np.full(n, n)
        queue = np.empty(n, np.int64)
        head = tail = 0
        for start in range(n):
            if component[start] == n:
                component[start] = start
                queue[tail] = start
                tail += 1
            while head < tail:
                for e in range(offsets[queue[head]], offsets[queue[head] + 1]):
                    if component[neighbors[e]] == n:
                        component[neighbors[e]] = start
                        queue[tail] = neighbors[e]
                        tail += 1
                head += 1
        return component
        """,
    ),
    Answer(
        "claims a vertex atomically but not its place in the queue",
        lab="01",
        exercise="bfs-threads",
        points=10,
        feedback="A race on",
        code="""
        level = np.zeros(len(labels), np.int64)
        used = np.zeros(1, np.int64)
        for i in prange(len(queue)):
            u = queue[i]
            for e in range(offsets[u], offsets[u + 1]):
                if lk.compare_and_swap(labels, neighbors[e], -1, root):
                    level[used[0]] = neighbors[e]
                    used[0] += 1
        return level[: used[0]]
        """,
    ),
    Answer(
        "stops after one sweep",
        lab="01",
        exercise="pull-serial",
        points=0,
        feedback="The smallest input found",
        code="""
        color = np.arange(len(offsets) - 1)
        for u in range(len(color)):
            for e in range(offsets[u], offsets[u + 1]):
                color[u] = min(color[u], color[neighbors[e]])
        return color
        """,
    ),
    Answer(
        "writes range for prange",
        lab="01",
        exercise="pull-threads",
        points=5,
        feedback="No parallel loop ran",
        code="""
        changes = 0
        for u in range(len(labels)):
            for e in range(offsets[u], offsets[u + 1]):
                if labels[neighbors[e]] < labels[u]:
                    labels[u] = labels[neighbors[e]]
                    changes += 1
        return changes
        """,
    ),
    Answer(
        "reduces all labels after each sweep",
        lab="01",
        exercise="pull-mpi",
        points=15,
        feedback="passed",
        code="""
        agreed = np.arange(part.n)
        while True:
            proposed = agreed.copy()
            for i, u in enumerate(part.vertices):
                for v in part.neighbors_of(i):
                    proposed[u] = min(proposed[u], proposed[v])
            comm.Allreduce(MPI.IN_PLACE, proposed, op=MPI.MIN)
            if np.array_equal(proposed, agreed):
                return agreed
            agreed = proposed
        """,
    ),
    Answer(
        "pulls with an atomic where a push is asked for",
        lab="01",
        exercise="push-threads",
        points=0,
        feedback="is a pull",
        code="""
        changes = 0
        for u in prange(len(labels)):
            for e in range(offsets[u], offsets[u + 1]):
                offered = labels[neighbors[e]]
                if offered < lk.atomic_min(labels, u, offered):
                    changes += 1
        return changes
        """,
    ),
    Answer(
        "sends each owner a dict of counts",
        lab="04",
        exercise="in-degrees",
        points=9,
        feedback="passed",
        code="""
        letters = [{} for _ in range(comm.size)]
        for v, owner in zip(part.neighbors.tolist(), part.owner(part.neighbors).tolist()):
            letters[owner][v] = letters[owner].get(v, 0) + 1
        incoming = np.zeros(len(part.vertices), int)
        for letter in comm.alltoall(letters):
            for v, count in letter.items():
                incoming[part.local(v)] += count
        return incoming
        """,
    ),
    Answer(
        "reduces a whole array",
        lab="04",
        exercise="in-degrees",
        points=6,
        feedback="3,500 are allowed",
        code="""
        incoming = np.zeros(part.n, int)
        for v in part.neighbors:
            incoming[v] += 1
        return comm.allreduce(incoming)[part.vertices]
        """,
    ),
    Answer(
        "gives each thread a block and a column",
        lab="05",
        exercise="like-minded",
        points=9,
        feedback="passed",
        code="""
        n = len(colors)
        table = np.zeros((4, threads), np.int64)
        for t in prange(threads):
            for u in range(n * t // threads, n * (t + 1) // threads):
                for e in range(offsets[u], offsets[u + 1]):
                    table[colors[u], t] += colors[neighbors[e]] == colors[u]
        return table.sum(axis=1)
        """,
    ),
    Answer(
        "uses the atomics that are forbidden",
        lab="05",
        exercise="like-minded",
        points=6,
        feedback="forbids atomics",
        code="""
        pairs = np.zeros(4, np.int64)
        for u in prange(len(colors)):
            for e in range(offsets[u], offsets[u + 1]):
                if colors[neighbors[e]] == colors[u]:
                    lk.atomic_add(pairs, colors[u], 1)
        return pairs
        """,
    ),
    Answer(
        "credits each triangle to the corner opposite an edge",
        lab="06",
        exercise="triangles-at",
        points=9,
        feedback="passed",
        code="""
        n = len(offsets) - 1
        corners = np.zeros(n, np.int64)
        for u in prange(n):
            is_near = np.zeros(n, np.bool_)
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                is_near[v] = True
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if v < u:
                    for w in neighbors[offsets[v] : offsets[v + 1]]:
                        if is_near[w]:
                            lk.atomic_add(corners, w, 1)
        return corners
        """,
    ),
    Answer(
        "counts each triangle in both directions",
        lab="06",
        exercise="triangles-at",
        points=0,
        feedback="is 2, and should be 1",
        code="""
        corners = np.zeros(len(offsets) - 1, np.int64)
        for u in prange(len(corners)):
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                for w in neighbors[offsets[v] : offsets[v + 1]]:
                    for x in neighbors[offsets[w] : offsets[w + 1]]:
                        if x == u:
                            corners[u] += 1
        return corners
        """,
    ),
    Answer(
        "takes the minimum of the distances from the last vertex",
        lab="07",
        exercise="largest-neighbor",
        points=9,
        feedback="passed",
        code="""
        n = len(offsets) - 1
        from_end = np.full(n, n)
        for u in prange(n):
            for e in range(offsets[u], offsets[u + 1]):
                lk.atomic_min(from_end, neighbors[e], n - 1 - np.int64(u))
        return n - 1 - from_end
        """,
    ),
    Answer(
        "does not try again when the swap fails",
        lab="07",
        exercise="largest-neighbor",
        points=6,
        feedback="A race on best[",
        code="""
        best = np.full(len(offsets) - 1, -1)
        for u in prange(len(best)):
            for e in range(offsets[u], offsets[u + 1]):
                old = best[neighbors[e]]
                if old < u:
                    lk.compare_and_swap(best, neighbors[e], old, u)
        return best
        """,
    ),
    Answer(
        "only puts the send before the receive",
        lab="07",
        exercise="ring-total",
        points=(0, 3),
        feedback="only if MPI buffers",
        code="""
        sizes = [len(part.neighbors)]
        while len(sizes) < comm.size:
            comm.send(sizes[-1], dest=(comm.rank + 1) % comm.size)
            sizes.append(comm.recv(source=(comm.rank - 1) % comm.size))
        return sum(sizes) // 2
        """,
    ),
]


def cells_of(lab):
    """The source of each of a lab's code cells, by its id for grading, or else its own id."""
    (path,) = (ROOT / "notebooks").glob(f"{lab}-*.ipynb")
    cells = {}
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "code":
            cells[cell.metadata.get("nbgrader", {}).get("grade_id", cell.id)] = cell.source
    return cells


def functions_in(source):
    nodes = ast.parse(source).body
    return [ast.unparse(node) for node in nodes if isinstance(node, ast.FunctionDef)]


def program_for(answer):
    """The lab's set-up, the exercise's cell with the answer in it, and its check cell."""
    cells = cells_of(answer.lab)
    parts = [cells["setup"]]
    for name, source in cells.items():
        if name.endswith("-check"):  # a check may use a function that an earlier one defined
            parts += functions_in(source)
    body = textwrap.indent(textwrap.dedent(answer.code), "    ")
    filled, count = SOLUTION.subn(body, cells[answer.exercise])
    assert count == 1
    return "\n\n".join([*parts, filled, cells[f"{answer.exercise}-check"]])


@pytest.mark.usefixtures("protected")  # it undoes the set-up cell's lk.protect()
@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: f"{answer.exercise} {answer.name}")
def test_an_answer_gets_the_points_that_it_deserves(answer, tmp_path):
    file = tmp_path / "cells.py"  # a check reads the source
    file.write_text(program_for(answer))
    variables = {"__name__": "__main__"}
    exec(compile(file.read_text(), file, "exec"), variables)

    report = variables["report"]
    if isinstance(answer.points, tuple):
        least, most = answer.points
        assert least <= report.score() <= most, report
    else:
        assert report.score() == answer.points, report
    assert answer.feedback in repr(report)
