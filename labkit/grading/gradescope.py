"""The zip that Gradescope builds its autograder from.

It holds this labkit, a master with its files, and two scripts.
"""

import tomllib
import zipfile
from pathlib import Path

import nbformat

from labkit.files import atomic_write, bundled
from labkit.grading import lab_files
from labkit.grading.handout import package_files
from labkit.grading.student_copies import read_master

# In these scripts, a single backslash at the end of a line is Python's: it
# joins two lines.
SETUP = """#!/usr/bin/env bash
set -euo pipefail
cd "$(dirname "$0")"
python=python3
if ! python3 -c 'import sys, ensurepip; \
sys.exit(sys.version_info < (3, 11))'; then
    apt-get update
    if python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        apt-get install -y python3-venv
    else
        apt-get install -y python3.11 python3.11-venv
        python=python3.11
    fi
fi
$python -m venv venv
venv/bin/pip install --prefer-binary -r requirements.txt -c constraints.txt
LABKIT_CACHE=$PWD/cache venv/bin/python -m labkit compile
"""
RUN = """#!/usr/bin/env bash
root=${AUTOGRADER:-/autograder}
cd "$root/source"
mkdir -p "$root/results"
echo '{"score": 0, "output": "Nothing was graded. \
Submit your notebook, as an .ipynb file."}' \\
    > "$root/results/results.json"
LABKIT_CACHE=$PWD/cache venv/bin/python -m labkit grade "$root/submission" \
--master master/*.ipynb \\
    --timeout 45 --output "$root/results/feedback" \
--results "$root/results/results.json" --overwrite
"""
EXECUTABLE = 0o100755 << 16  # a file's Unix mode, where a zip stores it


def build_zip(master: Path, path: Path, overwrite: bool) -> None:
    notebook = nbformat.writes(read_master(master))
    files = lab_files.beside(master).for_grader
    project = tomllib.loads(bundled("pyproject.toml").read_text())["project"]
    requirements = "\n".join(project["dependencies"]) + "\n"
    with (
        atomic_write(path, overwrite) as draft,
        zipfile.ZipFile(
            draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False
        ) as archive,
    ):
        for name, text in (("setup.sh", SETUP), ("run_autograder", RUN)):
            script = zipfile.ZipInfo(name)
            script.external_attr = EXECUTABLE
            archive.writestr(script, text)
        archive.writestr("requirements.txt", requirements)
        # These constraints hold for every version of Python.
        archive.write(bundled("constraints.txt"), "constraints.txt")
        archive.writestr(f"master/{master.stem}.ipynb", notebook)
        for name, source in files.items():
            archive.write(source, f"master/{name}")
        for name, source in package_files():
            archive.write(source, name)
        for table in sorted(bundled("datasets").iterdir()):
            archive.write(table, f"labkit/_bundled/datasets/{table.name}")
