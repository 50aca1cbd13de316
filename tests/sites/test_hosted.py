"""A released folder, set up as the hosted services would. No container is built."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from labkit.grading import handout, student_copies

pytestmark = [pytest.mark.sites, pytest.mark.timeout(1800)]
MASTERS = student_copies.masters()
PAGE = (ROOT / "docs" / "hosted.md").read_text()
BINDER = [  # the main packages of the environment that repo2docker starts from
    *("python=3.12", "pip", "ipywidgets=8", "jupyterlab=4", "notebook=7"),
    "jupyterhub-singleuser=5",
]
COLAB = [  # what Colab has, of the libraries that labkit uses
    *("beautifulsoup4==4.13.5", "click==8.4.2", "cloudpickle==3.1.2", "greenlet==3.5.5"),
    *("ipykernel==6.17.1", "ipyparallel==8.8.0", "ipython==7.34.0", "ipywidgets==7.7.1"),
    *("jupyter_client==7.4.9", "matplotlib==3.10.0", "nbclient==0.10.4", "nbconvert==7.17.1"),
    *("networkx==3.6.1", "numba==0.61.2", "numpy==2.1.3", "pandas==2.2.3", "pooch==1.9.0"),
    *("psutil==5.9.5", "pyyaml==6.0.3", "pyzmq==26.2.1", "scipy==1.16.3", "setuptools==75.2.0"),
    *("threadpoolctl==3.6.0", "tornado==6.5.7", "tqdm==4.67.3", "traitlets==5.7.1"),
]


@pytest.fixture
def folder(tmp_path):
    handout.release(tmp_path / "class", MASTERS[:1])
    return tmp_path / "class"


def tool(name):
    found = shutil.which(name)
    if not found:
        pytest.skip(f"this needs {name}")
    return found


def output_of(command, **more):
    done = subprocess.run(command, capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shell_in(prefix, folder):
    """Return a function that runs commands in the folder, with that Python and a new home."""
    home = folder.parent / "home"
    home.mkdir()
    env = os.environ | {"HOME": str(home), "PATH": f"{prefix / 'bin'}:/usr/bin:/bin"}
    env["PIP_CACHE_DIR"] = output_of([sys.executable, "-m", "pip", "cache", "dir"]).strip()
    return lambda script: output_of(["bash", "-ec", script], cwd=folder, env=env)


def new_venv(prefix):
    output_of([sys.executable, "-m", "venv", prefix])
    return prefix


def commands_under(heading):
    """The indented lines of a section of docs/hosted.md."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^    (\S.*)", section, re.MULTILINE)


def assert_the_first_lab_is_ready(run):
    printed = run("labkit check --small my-labs/00*")
    assert "not solved yet" in printed
    assert "passed" not in printed
    assert "45" in run("labkit run triangles karate --backend mpi -n 2").split()


def test_repo2docker_takes_binders_files_and_not_the_conda_environment(folder):
    dockerfile = output_of([tool("repo2docker"), "--no-build", folder])
    assert "environment-2epy-2d3-2e12" in dockerfile  # environment.py-3.12, with its signs escaped
    assert "RUN ./.binder/postBuild" in dockerfile
    assert "env update" not in dockerfile


def test_binders_set_up_works_over_condas_jupyter(folder, tmp_path):
    prefix = tmp_path / "notebook"
    create = [tool("micromamba"), "create", "--yes", "--override-channels", "-c", "conda-forge"]
    output_of([*create, "--prefix", prefix, *BINDER])
    run = shell_in(prefix, folder)
    run("./.binder/postBuild")
    assert_the_first_lab_is_ready(run)
    assert "No broken requirements" in run("pip check")
    assert run("jupyterhub-singleuser --version").startswith("5.")


def test_the_dev_containers_set_up_works(folder, tmp_path):
    settings = json.loads((folder / ".devcontainer" / "devcontainer.json").read_text())
    run = shell_in(new_venv(tmp_path / "python"), folder)
    run(settings["postCreateCommand"])
    assert_the_first_lab_is_ready(run)
    [start_page] = settings["customizations"]["codespaces"]["openFiles"]
    assert (folder / start_page).is_file()
    assert "@jupyter/nbgrader" in run("cat ~/.jupyter/labconfig/page_config.json")


def test_the_lines_for_jupyterhub_give_a_kernel_that_runs_the_first_lab(folder):
    """This Python stands for the hub's."""
    run = shell_in(Path(sys.base_prefix), folder)
    run("\n".join(["PLACE=~/place HUB=~/hub", *commands_under("JupyterHub")]))
    run("cd && place/bin/labkit init my-labs")
    printed = run(
        f"cd && LABKIT_SMALL=1 JUPYTER_PATH=~/hub/share/jupyter '{sys.executable}' -m nbconvert "
        "--to markdown --stdout --execute --ExecutePreprocessor.kernel_name=labkit my-labs/00*"
    )
    assert "not solved yet" in printed


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="Colab's Numba needs an older Python")
def test_the_lines_for_colab_keep_its_versions_and_run_the_labs(folder, tmp_path):
    run = shell_in(new_venv(tmp_path / "python"), folder)
    run(f"pip install --quiet {' '.join(COLAB)}")
    before = set(run("pip freeze").splitlines())
    for line in commands_under("Colab"):
        if line.startswith("%pip"):
            run(f"cd .. && {line.removeprefix('%')}")
    assert before <= set(run("pip freeze").splitlines())
    printed = run(f"cd .. && labkit check --small '{MASTERS[0]}' '{MASTERS[7]}'")
    assert printed.count("ok  ") == 2
    assert "not there yet" not in printed
