"""The package's layers hold at every depth, and its core stands alone."""

import ast
import shutil
import subprocess
import sys

import networkx as nx
import pytest
from support import ROOT

PACKAGE = ROOT / "labkit"
SOURCES = sorted(PACKAGE.rglob("*.py"))
CORE = ["compat", "graph", "parallel", "algorithms", "runtime", "studies", "plots"]
BEYOND_THE_CORE = ["simulator", "checking", "grading", "cli"]
ENTRY_POINTS = {"__init__.py", "__main__.py"}  # of the package: nothing imports them for their code


def imports_of(source):
    """The files of the package that a file imports, lazily or not."""
    found = set()
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import"
            for each in node.names:
                found.add(file_of(f"{node.module}.{each.name}") or file_of(node.module))
        elif isinstance(node, ast.Import):
            found |= {file_of(each.name) for each in node.names}
    return found - {None}


def file_of(module):
    path = ROOT.joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        if file in SOURCES and file.parent / file.name != PACKAGE / "__init__.py":
            return file
    return None


IMPORTS = [(source, other) for source in SOURCES for other in imports_of(source)]


def entries(folder):
    """Each import between two of a folder's entries, of which each is a file or a subfolder."""
    pairs = set()
    for source, other in IMPORTS:
        if source.is_relative_to(folder) and other.is_relative_to(folder):
            pairs.add((source.relative_to(folder).parts[0], other.relative_to(folder).parts[0]))
    return {(first, second) for first, second in pairs if first != second}


def test_a_folder_imports_only_from_folders_above_it():
    layers = CORE + BEYOND_THE_CORE
    assert {each.name for each in PACKAGE.iterdir() if (each / "__init__.py").exists()} == {*layers}
    for first, second in entries(PACKAGE):
        if first in layers and second in layers:
            assert layers.index(second) < layers.index(first), f"{first} imports {second}"
        elif first not in ENTRY_POINTS and second in layers:
            assert second == "compat", f"{first} is for all layers, and imports {second}"


@pytest.mark.parametrize(
    "folder",
    sorted({source.parent for source in SOURCES}),
    ids=lambda folder: str(folder.relative_to(ROOT)),
)
def test_no_files_or_subfolders_import_each_other(folder):
    assert len(IMPORTS) > 500
    assert list(nx.simple_cycles(nx.DiGraph(entries(folder)))) == []


def test_no_subfolder_of_the_runtime_imports_it_back():
    for first, second in entries(PACKAGE / "runtime"):
        assert first.endswith(".py") or not second.endswith(".py"), f"{first} imports {second}"


def test_a_serial_run_loads_only_what_it_needs():
    code = "import sys, labkit as lk; lk.run('bfs', lk.generators.grid(9)); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    folders = [*BEYOND_THE_CORE, "studies", "plots", "runtime.cluster"]
    needless = (*(f"labkit.{folder}" for folder in folders), "mpi4py", "greenlet", "matplotlib")
    assert "labkit.runtime.running" in done.stdout.split()
    assert [name for name in done.stdout.split() if name.startswith(needless)] == []


STUDY_OF_THE_CORE = """
import os, labkit as lk
assert lk.__file__.startswith(os.getcwd())
study = lk.scaling("colorprop", lk.generators.grid, [1, 2], sizes=[100, 400], repeats=1)
assert set(study.table.backend) == {"serial", "threads", "mpi"} and study.table.verified.all()
study.plot("speedup", "efficiency", "isoefficiency", "factors").savefig("study.png")
study.save("study.json")
print(lk.Study.load("study.json").explain())
with lk.expect_failure():
    lk.scaling("colorprop", lk.generators.grid(100), [], project=[4])
"""


@pytest.mark.slow
def test_the_core_alone_runs_and_plots_a_study(tmp_path):
    without = shutil.ignore_patterns("__pycache__", *BEYOND_THE_CORE)
    shutil.copytree(PACKAGE, tmp_path / "labkit", ignore=without)
    command = [sys.executable, "-c", STUDY_OF_THE_CORE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "colorprop on grid-400" in done.stdout and "has no simulator/" in done.stdout
    assert (tmp_path / "study.png").stat().st_size > 10_000
