"""The project's own promises: its pins, its set-up script and its examples."""

import ast
import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import jedi
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from support import ROOT

import labkit as lk

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDED = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
CONDA_NAMES = {"jupyter-client": "jupyter_client", "matplotlib": "matplotlib-base"}
SOURCES = sorted((ROOT / "labkit").rglob("*.py"))


def test_conda_environment_agrees_with_pyproject():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    names = {entry for entry in listed if isinstance(entry, str)}
    needed = set()
    for entry in NEEDED:
        name = Requirement(entry).name
        needed.add(entry.replace(name, CONDA_NAMES.get(name, name)))
    assert names == {*needed, "pip", "python" + PROJECT["requires-python"]}


def test_condas_pip_step_installs_labkit_and_nothing_else():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert listed[-1] == {"pip": ["--editable ./conda-install"]}
    alone = tomllib.loads((ROOT / "conda-install" / "pyproject.toml").read_text())["project"]
    assert alone == {key: PROJECT[key] for key in ("name", "version", "scripts")}


def test_every_dependency_is_pinned():
    pins = re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert {Requirement(entry).name for entry in NEEDED} <= set(map(canonicalize_name, pins))


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="this Python has pins of its own")
def test_the_pins_hold_for_the_oldest_python_promised():
    pins = re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    needs = {d.name: d.metadata["Requires-Python"] or "" for d in metadata.distributions()}
    assert [name for name in pins if "3.11.0" not in SpecifierSet(needs.get(name, ""))] == []


def test_every_library_that_is_imported_is_declared():
    imported = set()
    for source in SOURCES:
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
            elif isinstance(node, ast.Import):
                imported |= {each.name.partition(".")[0] for each in node.names}
    libraries = imported - sys.stdlib_module_names - {"labkit"}
    homes = metadata.packages_distributions()
    declared = {Requirement(each).name for each in PROJECT["dependencies"]}
    assert len(libraries) > 15
    assert {canonicalize_name(homes[name][0]) for name in libraries} <= declared


def test_every_library_whose_insides_we_use_has_an_upper_bound():
    bounded = {Requirement(each).name for each in PROJECT["dependencies"] if "<" in each}
    files = (ROOT / "labkit" / "compat").glob("[!_]*.py")
    libraries = {file.stem.partition("_")[0] for file in files}
    assert libraries - bounded == {"cpython", "names"}


def test_editors_see_the_interface_while_imports_stay_lazy():
    project = jedi.Project(ROOT)
    [found] = jedi.Script("import labkit as lk\nlk.run(", project=project).get_signatures()
    assert [each.name for each in found.params[:3]] == ["algorithm", "graph", "backend"]
    assert "time it" in found.docstring() and (ROOT / "labkit" / "py.typed").exists()
    code = "import sys, labkit; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_can_be_imported():
    assert all(getattr(lk, name) is not None for name in lk.__all__)
    assert lk.__version__ == PROJECT["version"]


@pytest.mark.parametrize(
    "source", [s for s in SOURCES if ">>> " in s.read_text()], ids=lambda s: s.name
)
def test_docstring_examples(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


@pytest.fixture
def checkout(tmp_path):
    """The real script and real pip, on a tiny project that needs no network."""
    folder = tmp_path / "a checkout"
    (folder / "labkit").mkdir(parents=True)
    shutil.copy(ROOT / "lab", folder)
    (folder / "constraints.txt").write_text("")
    (folder / "labkit" / "__main__.py").write_text("import sys; print('labkit', *sys.argv[1:])")
    (folder / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
        '[project]\noptional-dependencies.test = ["./no-such-tool"]\n'
    )
    (folder / "backend.py").write_text(
        """
import os, signal, zipfile
def build_editable(directory, config_settings=None, metadata_directory=None):
    if os.environ.get("INTERRUPT"):
        os.killpg(0, signal.SIGKILL)
    with zipfile.ZipFile(f"{directory}/tiny-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.pth", os.getcwd())
        info = "tiny-1.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\\nName: tiny\\nVersion: 1\\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr(f"{info}/RECORD", "")
    return "tiny-1-py3-none-any.whl"
"""
    )
    return folder


def start(checkout, *arguments, **env):
    command = [sys.executable, checkout / "lab", *arguments]
    return subprocess.run(
        command, env=os.environ | env, capture_output=True, text=True, start_new_session=True
    )


@pytest.mark.slow
def test_an_interrupted_install_recovers_and_a_second_start_skips_it(checkout):
    assert start(checkout, "info", INTERRUPT="1").returncode == -9
    recovered, second = start(checkout, "info", "web"), start(checkout)
    assert (recovered.stdout, recovered.returncode) == ("labkit info web\n", 0)
    assert "setting up" in recovered.stderr
    assert (second.stdout, second.stderr) == (f"labkit lab {checkout / 'my-labs'}\n", "")


@pytest.mark.slow
def test_options_go_to_jupyter_and_only_the_tests_wait_for_their_tools(checkout):
    opened = f"labkit lab {checkout / 'my-labs'}"
    assert start(checkout, "--port", "9000").stdout == f"{opened} --port 9000\n"
    for option in ("-h", "--help", "--version"):
        assert start(checkout, option).stdout == f"labkit {option}\n"

    failed = start(checkout, "test")
    assert failed.returncode == 1
    assert "no-such-tool" in failed.stderr
    again = start(checkout, "--no-browser")
    assert (again.stdout, again.stderr) == (f"{opened} --no-browser\n", "")


@pytest.mark.slow
def test_a_python_that_does_not_fit_is_not_blamed_on_the_network(checkout):
    backend = (checkout / "backend.py").read_text()
    (checkout / "backend.py").write_text(
        backend.replace("Name: tiny", "Requires-Python: >=4\\nName: tiny")
    )
    advice = start(checkout).stderr.splitlines()[-1]
    assert "no version for Python 3." in advice and "network" not in advice


def test_somebody_elses_venv_is_left_alone(checkout):
    (checkout / ".venv").mkdir()
    (checkout / ".venv" / "mine").write_text("precious")
    assert "Move it away" in start(checkout).stderr
    assert (checkout / ".venv" / "mine").read_text() == "precious"
