"""The README's example, from a wheel that is installed outside the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_readmes_example_runs_from_an_installed_wheel(tmp_path):
    """The new environment has labkit from the wheel alone. It borrows the libraries from this one."""
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    [wheel] = tmp_path.glob("labkit-*.whl")
    place = tmp_path / "environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", place], check=True)
    python = place / "bin" / "python"
    subprocess.run([*pip, "--python", python, "install", "--no-deps", wheel], check=True)
    [packages] = place.glob("lib/python*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    for shared in Path(sys.prefix).glob("lib/*"):  # mpi4py looks here for the MPI library
        if not (place / "lib" / shared.name).exists():
            (place / "lib" / shared.name).symlink_to(shared)

    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(f"{example}print(lk.__file__, lk.load('karate').n)")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [python, "example.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(f"{packages / 'labkit' / '__init__.py'} 34\n")
    assert "ranks, projected: the efficiency is" in done.stdout
    assert (tmp_path / "scaling.png").stat().st_size > 10_000
