"""labkit as pip and conda install it, in a clean environment outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

import labkit as lk
from labkit.grading import gradescope, handout

pytestmark = [pytest.mark.sites, pytest.mark.timeout(1800)]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_two_people_use_a_read_only_installation(tmp_path, source):
    """LABKIT_TEST_PYTHON chooses the Python to install into."""
    place, python = (
        tmp_path / "a path with spaces",
        os.environ.get("LABKIT_TEST_PYTHON", sys.executable),
    )
    subprocess.run([python, "-m", "venv", place], check=True)
    pip, package = [place / "bin" / "python", "-m", "pip", "-q"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        package = next(tmp_path.glob("labkit-*.whl"))
    subprocess.run(
        [*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", package], check=True
    )
    subprocess.run(
        [
            place / "bin" / "python",
            "-m",
            "compileall",
            "-qq",
            "-j0",
            "-x",
            "site-packages/.*/tests/",
            place / "lib",
        ]
    )
    subprocess.run(["chmod", "-R", "a-w", place], check=True)
    # Root ignores permissions, but not a read-only mount.
    protect = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    guard = ["unshare", "--mount", "sh", "-c", protect, place] if os.geteuid() == 0 else []

    def start(person, script):
        (home := tmp_path / person).mkdir()
        env = {"HOME": str(home), "PATH": f"{place / 'bin'}:/usr/bin:/bin"}
        return subprocess.Popen([*guard, "sh", "-ec", script], cwd=home, env=env)

    people = [
        start("ann", "labkit init labs; labkit check --small labs/00*; labkit release class 00"),
        start("bo", "labkit init labs --solutions; labkit check --small labs/07* --html pages"),
    ]
    assert [person.wait() for person in people] == [0, 0]
    copies = {path.name for path in (tmp_path / "ann" / "labs").iterdir()}
    assert copies == {path.name for path in ROOT.glob("notebooks/*.ipynb")} | {"START.md", "guide"}
    assert "ring_total: passed" in (tmp_path / "bo/pages/07-going-wrong.html").read_text()


def test_the_lower_bounds_work(tmp_path):
    """Every library that pyproject.toml names, at its oldest version. This needs `uv`."""
    if not (uv := shutil.which("uv")):
        pytest.skip("this needs uv")
    subprocess.run([uv, "venv", "-q", "--python", sys.executable, tmp_path / "old"], check=True)
    python = tmp_path / "old" / "bin" / "python"
    install = [uv, "pip", "install", "-q", "--python", python, "--resolution", "lowest-direct"]
    subprocess.run([*install, "--compile-bytecode", ROOT], check=True)
    labs = [next(ROOT.glob(f"notebooks/{number}*")) for number in ("00", "09")]
    command = [python, "-m", "labkit", "check", "--small", *labs, "--html", "pages"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "not there yet" not in done.stdout, done.stdout + done.stderr


def test_the_conda_environment_keeps_condas_mpi_and_has_no_qt(tmp_path):
    micromamba = shutil.which("micromamba")
    if not micromamba:
        pytest.skip("this needs micromamba")
    master = next(ROOT.glob("notebooks/00*"))
    handout.release(tmp_path / "class", [master])
    prefix = tmp_path / "conda"
    create = [micromamba, "create", "--yes", "--prefix", prefix, "--file", "environment.yml"]
    subprocess.run(create, cwd=tmp_path / "class", check=True)

    packages = [path.name for path in prefix.glob("conda-meta/*.json")]
    assert any(name.startswith("mpich-") for name in packages)
    assert [name for name in packages if name.startswith(("qt", "pyqt", "pyside"))] == []
    installers = prefix.glob("lib/python*/site-packages/*.dist-info/INSTALLER")
    by_pip = {path.parent.name for path in installers if path.read_text().strip() == "pip"}
    assert by_pip == {f"labkit-{lk.__version__}.dist-info"}

    def run(*arguments):
        command = [micromamba, "run", "--prefix", prefix, "labkit", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "45" in run("run", "triangles", "karate", "--backend", "mpi", "-n", "2").split()
    printed = run("check", "--small", master)
    assert "exercises passed" in printed
    assert "not there yet" not in printed


def test_ranks_start_after_pip_install_user(tmp_path):
    """The user's `bin` is not on the PATH, and the system's may have another MPI's launcher."""
    python = os.path.realpath(os.environ.get("LABKIT_TEST_PYTHON", sys.executable))
    user = {"PYTHONUSERBASE": str(tmp_path / "local"), "PIP_BREAK_SYSTEM_PACKAGES": "1"}
    install = [python, "-m", "pip", "-q", "install", "--user", "--ignore-installed"]
    subprocess.run(
        [*install, "-c", ROOT / "constraints.txt", ROOT], env=os.environ | user, check=True
    )
    command = [python, "-m", "labkit", "run", "triangles", "karate", "--backend", "mpi", "-n", "2"]
    env = user | {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "2 ranks" in done.stdout, done.stdout + done.stderr
    assert "45" in done.stdout.split()  # Zachary's club has 45 triangles


def test_the_gradescope_zip_sets_itself_up_and_grades(tmp_path):
    master = next(ROOT.glob("notebooks/00*"))
    gradescope.build_zip(master, tmp_path / "autograder.zip", overwrite=False)
    shutil.unpack_archive(tmp_path / "autograder.zip", tmp_path / "source")
    (tmp_path / "submission").mkdir()
    shutil.copy(master, tmp_path / "submission")
    # With a Python that will do on the PATH, the script installs nothing outside its folder.
    path = f"{os.path.dirname(os.path.realpath(sys.executable))}:/usr/bin:/bin"
    for script in ("setup.sh", "run_autograder"):
        env = os.environ | {"AUTOGRADER": str(tmp_path), "PATH": path}
        subprocess.run(["bash", tmp_path / "source" / script], env=env, check=True)
    assert json.loads((tmp_path / "results/results.json").read_text())["score"] == 12
