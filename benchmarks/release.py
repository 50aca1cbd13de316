"""Today's algorithms beside those of the latest release, each in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import medians, table
from peers import ITERATIONS, contests

import labkit as lk

RELEASE = "23ec200"
ROOT = Path(__file__).resolve().parent.parent
OPTIONS = {"pagerank": {"tol": 0, "max_iterations": ITERATIONS}, "centrality": {"k": 1000}}
SERVER = """
import functools, labkit as lk
load = functools.lru_cache(1)(lk.load)
while True:
    name, path, how = eval(input())
    print(lk.run(name, load(path), **how).seconds, flush=True)
"""


@contextlib.contextmanager
def unpacked() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


@contextlib.contextmanager
def serving(checkout: Path) -> Iterator[Callable[..., float]]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=checkout, env=env, **pipes) as server:

        def seconds(*request: Any) -> float:
            print(repr(request), file=server.stdin, flush=True)
            return float(server.stdout.readline())

        yield seconds
        server.kill()


def release(repeats: int) -> None:
    def rows(folder: Path) -> Iterator[tuple[Any, ...]]:
        with serving(folder) as then, serving(ROOT) as now:
            for number, (name, _, graph) in enumerate(contests()):
                lk.save(graph, path := str(folder / f"{number}.lkg"))
                cells = []
                for backend, workers in (("serial", 1), ("threads", 2)):
                    request = (
                        name,
                        path,
                        {"backend": backend, "workers": workers} | OPTIONS.get(name, {}),
                    )
                    t = medians({f: lambda f=f, r=request: f(*r) for f in (then, now)}, repeats)
                    cells += [t[now], f"{t[now] / t[then]:.2f}"]
                yield f"`{name}`", graph.name, *cells

    with unpacked() as folder:
        header = [
            "Algorithm",
            "Graph",
            "Serial s",
            "Of the release's",
            "2 threads s",
            "Of the release's",
        ]
        table(f"Beside release {RELEASE}", header, rows(folder))


SECTIONS = {"release": release}
