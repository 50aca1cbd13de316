"""The project's own promises: its layers, its pins, its set-up script and its examples."""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from support import ROOT

import labkit as lk

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDED = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
SOURCES = sorted((ROOT / "labkit").rglob("*.py"))
LAYERS = "graph parallel algorithms runtime studies plots checking grading cli".split()


def test_conda_environment_agrees_with_pyproject():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    names = {entry for entry in listed if isinstance(entry, str)}
    assert names == {*NEEDED, "pip", "python" + PROJECT["requires-python"]}


def test_every_dependency_is_pinned():
    pins = re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert {entry.split(">=")[0] for entry in NEEDED} <= {name.lower() for name in pins}


def test_a_folder_imports_only_from_folders_above_it():
    for source in SOURCES:
        folder = source.relative_to(ROOT / "labkit").parts[0]
        if folder in LAYERS:
            used = set(re.findall(r"(?:from|import) labkit\.(\w+)", source.read_text()))
            assert not used & set(LAYERS[LAYERS.index(folder) + 1 :]), source


def test_every_public_name_can_be_imported():
    assert all(getattr(lk, name) is not None for name in lk.__all__)
    assert lk.__version__ == PROJECT["version"]


@pytest.mark.parametrize(
    "source", [s for s in SOURCES if ">>>" in s.read_text()], ids=lambda s: s.name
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


def test_an_interrupted_install_recovers_and_a_second_start_skips_it(checkout):
    assert start(checkout, "info", INTERRUPT="1").returncode == -9
    recovered, second = start(checkout, "info", "web"), start(checkout)
    assert (recovered.stdout, recovered.returncode) == ("labkit info web\n", 0)
    assert "setting up" in recovered.stderr
    assert (second.stdout, second.stderr) == (f"labkit lab {checkout / 'my-labs'}\n", "")


def test_somebody_elses_venv_is_left_alone(checkout):
    (checkout / ".venv").mkdir()
    (checkout / ".venv" / "mine").write_text("precious")
    assert "Move it away" in start(checkout).stderr
    assert (checkout / ".venv" / "mine").read_text() == "precious"
