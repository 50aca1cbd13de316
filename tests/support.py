"""What several test files share."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
import psutil
import pytest

import labkit as lk
from labkit.runtime.cluster.launcher import find_mpiexec
from labkit.runtime.worker.supervisor import MPI_ENVIRONMENT

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
VERSIONS = [("serial", 1)] + [(b, w) for b in ("threads", "mpi") for w in (1, 2, 3, 5)]
PARTITIONS = ["block", "balanced", "cyclic", "random"]


def shared(name):
    if not DATA.is_dir():
        pytest.skip("the public test data is not in ../shared/data")
    return DATA / name


def expected(name):
    return json.loads(shared("expected.json").read_text())[name]


def from_nx(graph, **more):
    edges = np.array(graph.edges, dtype=int).reshape(-1, 2)
    return lk.Graph.from_edges(*edges.T, n=len(graph), directed=graph.is_directed(), **more)


def awkward_graphs():
    """networkx graphs on the vertices 0..n-1, by name."""
    shuffled = dict(enumerate(np.random.default_rng(1).permutation(300).tolist()))
    graphs = {
        "empty": nx.empty_graph(0),
        "one vertex": nx.empty_graph(1),
        "no edges": nx.empty_graph(4),
        "star": nx.star_graph(40),
        "long path": nx.relabel_nodes(nx.path_graph(300), shuffled),
        "clique": nx.complete_graph(9),
    }
    for seed, (n, m) in enumerate([(3, 2), (30, 25), (60, 400), (200, 190)]):
        graphs[f"random {seed}"] = nx.gnm_random_graph(n, m, seed=seed)
    graphs["directed"] = nx.gnm_random_graph(50, 160, seed=9, directed=True)
    graphs["directed"].add_edges_from([(3, 3), (7, 7)])
    return graphs


def labkit(*arguments, cwd=None, env=None, launcher=(), timeout=500):
    """Run the real command."""
    command = [*map(str, launcher), sys.executable, "-m", "labkit", *map(str, arguments)]
    return subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def course(ranks, *arguments, **more):
    """Run a course command under the real mpiexec, or alone if there are no ranks."""
    launcher = [find_mpiexec(), "-n", ranks] if ranks else []
    return labkit("course", *arguments, launcher=launcher, env=MPI_ENVIRONMENT | more)


def survivors(processes, seconds=15):
    """Those of the processes that are still running after a generous wait."""

    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + seconds
    while any(map(running, processes)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return [process for process in processes if running(process)]
