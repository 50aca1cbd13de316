"""labkit beside C++ reference programs that you have built, on two threads.

LABKIT_REFERENCES names a folder with `cc`, `pr_spmv` and `tc` of the GAP Benchmark Suite, and
`PKT.exe` of Kabir and Madduri. For equal precision, `pr_spmv` must have scores of type double.
PKT prints its time only if it is compiled with TIME_RESULTS.
"""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from harness import medians, table

import labkit as lk


class Contest(NamedTuple):
    algorithm: str
    options: dict[str, Any]
    program: str
    flags: list[str]
    scale: int  # of its R-MAT graph


CONTESTS = [
    Contest("unionfind", {}, "cc", [], 18),
    Contest(
        "pagerank",
        {"tol": 0, "max_iterations": 20, "method": "ordered"},
        "pr_spmv",
        ["-i", "20", "-t", "0"],
        18,
    ),
    Contest("triangles", {}, "tc", [], 16),
    Contest("truss", {}, "PKT.exe", [], 14),
]


def their_seconds(contest: Contest, file: Path, repeats: int) -> float:
    """By the program's own timer. GAP repeats inside one process, after a trial to warm up."""
    program = Path(os.environ["LABKIT_REFERENCES"], contest.program)
    run = partial(subprocess.check_output, text=True, env=os.environ | {"OMP_NUM_THREADS": "2"})
    if contest.algorithm == "truss":
        outputs = "".join(run([program, file.with_suffix(".txt")]) for _ in range(repeats + 1))
        times = re.findall(r"PKT-intersection-Time: *([\d.]+)", outputs)
    else:
        output = run([program, "-s", "-f", file, "-n", str(repeats + 1), *contest.flags])
        times = re.findall(r"Trial Time: *([\d.]+)", output)
    if not times:
        raise SystemExit(f"{program} printed no time. See the top of {__file__}.")
    return float(pd.Series(times[1:], dtype=float).median())


def write_edges(graph: lk.Graph, file: Path) -> None:
    """For GAP, and beside it with a first line of sizes for PKT."""
    lines = pd.DataFrame(graph.edges()).to_csv(sep=" ", header=False, index=False)
    file.write_text(lines)
    file.with_suffix(".txt").write_text(f"{graph.n} {graph.m}\n{lines}")


def references(repeats: int) -> None:
    if "LABKIT_REFERENCES" not in os.environ:
        print("\nReferences: skipped, since LABKIT_REFERENCES names no folder of programs.")
        return
    shared = [lk.generators.grid(2**20)]
    if "LABKIT_GRAPH" in os.environ:
        shared.append(lk.load(os.environ["LABKIT_GRAPH"]).undirected())

    def rows(folder: Path) -> Iterator[list[Any]]:
        for contest in CONTESTS:
            for graph in [lk.generators.rmat(contest.scale), *shared]:
                file = folder / f"{graph.n}-{graph.m}.el"
                if not file.exists():
                    write_edges(graph, file)
                run = partial(lk.run, contest.algorithm, graph, "threads", 2, **contest.options)
                ours = medians({"ours": lambda run=run: run().seconds}, repeats)["ours"]
                theirs = their_seconds(contest, file, repeats)
                yield [f"`{contest.algorithm}`", graph.name, ours, contest.program, theirs / ours]

    with tempfile.TemporaryDirectory() as folder:
        header = ["Algorithm", "Graph", "labkit s", "Reference", "Its time / ours"]
        table("References", header, rows(Path(folder)))


SECTIONS = {"references": references}
