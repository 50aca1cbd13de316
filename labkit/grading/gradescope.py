"""The zip that Gradescope builds its autograder from: this labkit, a master, and two scripts."""

import re
import zipfile
from importlib import metadata
from pathlib import Path

from labkit.files import PACKAGE, bundled, whole_file

NOT_NEEDED = ("jupyterlab", "nbconvert")  # for grading
SETUP = """#!/usr/bin/env bash
set -euo pipefail
cd "$(dirname "$0")"
python=python3
if ! python3 -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))'; then
    apt-get update
    if python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        apt-get install -y python3-venv
    else
        apt-get install -y python3.11 python3.11-venv
        python=python3.11
    fi
fi
$python -m venv venv
venv/bin/pip install --prefer-binary -r requirements.txt
LABKIT_CACHE=$PWD/cache venv/bin/python -m labkit compile
"""
RUN = """#!/usr/bin/env bash
root=${AUTOGRADER:-/autograder}
cd "$root/source"
mkdir -p "$root/results"
echo '{"score": 0, "output": "Nothing was graded. Submit your notebook, as an .ipynb file."}' \\
    > "$root/results/results.json"
LABKIT_CACHE=$PWD/cache venv/bin/python -m labkit grade "$root/submission" --master master/*.ipynb \\
    --timeout 45 --output "$root/results/feedback" --results "$root/results/results.json" --overwrite
"""


def build_zip(master: Path, path: Path, overwrite: bool) -> None:
    needed = (
        re.split(r"[^\w.-]", entry)[0]
        for entry in metadata.requires("labkit") or []
        if "extra" not in entry
    )
    pins = [
        f"{name}=={_version(name)}".removesuffix("==") for name in needed if name not in NOT_NEEDED
    ]
    with (
        whole_file(path, overwrite) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, text in (("setup.sh", SETUP), ("run_autograder", RUN)):
            script = zipfile.ZipInfo(name)
            script.external_attr = 0o100755 << 16
            archive.writestr(script, text)
        archive.writestr("requirements.txt", "\n".join(pins) + "\n")
        archive.write(master, f"master/{master.stem}.ipynb")
        for source in sorted([*PACKAGE.rglob("*.py"), PACKAGE / "__init__.pyi"]):
            archive.write(source, f"labkit/{source.relative_to(PACKAGE)}")
        for table in sorted(bundled("datasets").iterdir()):
            archive.write(table, f"labkit/_bundled/datasets/{table.name}")


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # the MPI wheel, where the site's own MPI is used
        return ""
