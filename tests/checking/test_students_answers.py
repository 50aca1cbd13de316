"""Whole answers to the labs' exercises, each judged by its lab's own check cell.

The expected scores are model-labelled: a language model wrote the answers, and said what each
deserves. No instructor has marked them.
"""

import ast
import itertools
import re
import textwrap
from typing import NamedTuple

import nbformat
import pytest
from support import ROOT

pytestmark = pytest.mark.slow

ASSIGNMENTS = ("09", "10", "11")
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
        points=3,
        feedback="2,000 are allowed",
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
    Answer(
        "adds up in single precision",
        lab="09",
        exercise="pagerank-serial",
        points=11,
        feedback="passed",
        code="""
        new = np.zeros(len(scores), np.float32)
        for u in range(len(scores)):
            targets = neighbors[offsets[u] : offsets[u + 1]]
            for v in targets:
                new[v] += 0.85 * scores[u] / len(targets)
        new[::2] += 0.15
        return new
        """,
    ),
    Answer(
        "takes all borders to be as long as a block is wide",
        lab="08",
        exercise="halo-bytes",
        points=0,
        feedback="halo_bytes(12, 1, 3)",
        code="""
        return 16 * (n // columns) * (2 * rows * columns - rows - columns)
        """,
    ),
    Answer(
        "always makes four iterations",
        lab="09",
        exercise="pagerank-ranks",
        points=10,
        feedback="with iterations=1",
        code="""
        plan = make_plan(comm, part, part.neighbors)
        scores = jumps = 1.0 * (part.vertices % 2 == 0)
        for _ in range(4):
            shares = (scores / part.degrees.clip(1)).repeat(part.degrees)
            scores = 0.85 * deliver(comm, part, plan, shares) + 0.15 * jumps
        return scores
        """,
    ),
    Answer(
        "gives every rank all the edges",
        lab="09",
        exercise="pagerank-ranks",
        points=5,
        feedback="60,000 are allowed",
        code="""
        pairs = np.column_stack([part.vertices.repeat(part.degrees), part.neighbors])
        tails, heads = np.concatenate(comm.allgather(pairs)).T
        degrees = np.bincount(tails, minlength=part.n)
        scores = jumps = 1.0 * (np.arange(part.n) % 2 == 0)
        for _ in range(iterations):
            scores = 0.85 * np.bincount(heads, scores[tails] / degrees[tails], part.n) + 0.15 * jumps
        return scores[part.vertices]
        """,
    ),
    Answer(
        "hands in step 4 as step 5",
        lab="09",
        exercise="pagerank-traffic",
        points=7,
        feedback="sends 32,006 numbers",
        code="""
        return mpi_pagerank(comm, part, iterations)
        """,
    ),
    Answer(
        "asks the reference",
        lab="09",
        exercise="pagerank-traffic",
        points=0,
        feedback="This uses by_definition",
        code="""
        pairs = np.column_stack([part.vertices.repeat(part.degrees), part.neighbors])
        whole = lk.Graph.from_edges(*np.concatenate(comm.allgather(pairs)).T, part.n, True)
        return by_definition(whole, iterations)[part.vertices]
        """,
    ),
    Answer(
        "keeps five, whatever k is",
        lab="10",
        exercise="centrality-top",
        points=0,
        feedback="with k=1",
        code="""
        return np.argsort(-scores, kind="mergesort")[:5]
        """,
    ),
    Answer(
        "scores on threads, and chooses on one",
        lab="10",
        exercise="centrality-threads",
        points=6,
        feedback="outside the parallel loops",
        code="""
        table = np.zeros((4, len(colors)), np.int64)
        for u in prange(len(colors)):
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                table[colors[v], u] += offsets[v + 1] - offsets[v]
        leaders = np.empty((4, min(k, len(colors))), np.int64)
        for c in range(4):
            leaders[c] = top_k(table[c], k)
        return leaders
        """,
    ),
    Answer(
        "pickles a dict per candidate, for all ranks",
        lab="10",
        exercise="centrality-merge",
        points=18,
        feedback="passed",
        code="""
        mine = [
            {"color": c, "vertex": vertices[i], "score": table[i, c]}
            for c in range(4)
            for i in top_k(table[:, c], k)
        ]
        rows = sorted(sum(comm.allgather(mine), []), key=lambda r: (-r["score"], r["vertex"]))
        return [[r["vertex"] for r in rows if r["color"] == c][:k] for c in range(4)]
        """,
    ),
    Answer(
        "returns only whether it removed any",
        lab="11",
        exercise="truss-peeling",
        points=0,
        feedback="result['removed']",
        code="""
        before = alive.copy()
        for u in prange(len(offsets) - 1):
            for e in range(offsets[u], offsets[u + 1]):
                if before[e] and support_of(offsets, neighbors, before, np.int64(u), e) < k - 2:
                    alive[e] = False
        return int((before != alive).any())
        """,
    ),
    Answer(
        "sends all wedges at once",
        lab="11",
        exercise="truss-wedges",
        points=8,
        feedback="Work in rounds",
        code="""
        rows = [
            (v, w)
            for i, u in enumerate(part.vertices)
            for v in part.neighbors_of(i)
            for w in part.neighbors_of(i)
            if u < v < w
        ]
        rows = np.array(rows, np.int64).reshape(-1, 2)
        found = 0
        for some in [rows]:
            for v, w in lk.exchange(comm, some, part.owner(some[:, 0])):
                found += w in part.neighbors_of(part.local(v))
        return comm.allreduce(found)
        """,
    ),
    Answer(
        "lists all wedges, and only sends them in rounds",
        lab="11",
        exercise="truss-wedges",
        points=8,
        feedback="Make only those of one batch",
        code="""
        rows = [
            (v, w)
            for i, u in enumerate(part.vertices)
            for v in part.neighbors_of(i)
            for w in part.neighbors_of(i)
            if u < v < w
        ]
        rows = np.array(rows, np.int64).reshape(-1, 2)
        found = 0
        for some in np.array_split(rows, part.n // (comm.size * batch) + 1):
            for v, w in lk.exchange(comm, some, part.owner(some[:, 0])):
                found += w in part.neighbors_of(part.local(v))
        return comm.allreduce(found)
        """,
    ),
    Answer(
        "stops after ten sweeps",
        lab="11",
        exercise="truss-groups",
        points=0,
        feedback="with multiples_of=1000",
        code="""
        groups = np.full(len(offsets) - 1, -1)
        for _ in range(10):
            for u in range(len(groups)):
                for e in range(offsets[u], offsets[u + 1]):
                    v = neighbors[e]
                    if alive[e]:
                        own = u if groups[u] < 0 else groups[u]
                        groups[u] = min(own, v if groups[v] < 0 else groups[v])
        return groups
        """,
    ),
    Answer(
        "takes a group for a bit",
        lab="11",
        exercise="truss-influencers",
        points=12,
        feedback="with many=True",
        code="""
        bits = np.zeros(part.n, np.int64)
        given = groups.repeat(part.degrees)
        np.bitwise_or.at(bits, part.neighbors[given >= 0], 1 << given[given >= 0])
        touched = np.flatnonzero(bits)
        rows = lk.exchange(comm, np.column_stack([touched, bits[touched]]), part.owner(touched))
        mine = np.zeros(len(groups), np.int64)
        np.bitwise_or.at(mine, part.local(rows[:, 0]), rows[:, 1])
        return np.array([int(each).bit_count() for each in mine], int)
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
    if answer.lab in ASSIGNMENTS:  # a step builds on the solutions of the earlier ones
        earlier = itertools.takewhile(lambda name: name != answer.exercise, cells)
        parts += [cells[name] for name in earlier if SOLUTION.search(cells[name])]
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
