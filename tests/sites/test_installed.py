"""labkit as pip installs it, in a clean environment outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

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
    assert len(list((tmp_path / "ann" / "labs").iterdir())) == len(
        list(ROOT.glob("notebooks/*.ipynb"))
    )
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
