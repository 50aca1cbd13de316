"""The folders in which one student's code runs, and which end with it.

Nothing that a student writes there, or tries to install, can change what the
next student's code does.
"""

import contextlib
import os
import shutil
import site
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from labkit.files import cache_folder
from labkit.grading.kernel_setup import INSTALLERS, NOT_INSTALLED
from labkit.grading.lab_files import Files
from labkit.runtime.worker.supervisor import child_environment

# These stand in for an installer, as a command and as a Python module.
COMMAND = f"#!/bin/sh\necho '{NOT_INSTALLED}'\n"
MODULE = f"""\
def main(arguments=None):
    print({NOT_INSTALLED!r})
    return 0


if __name__ == "__main__":
    main()
"""


class Workspace(NamedTuple):
    folder: Path  # the notebook's working folder
    environment: dict[str, str]


@contextlib.contextmanager
def workspace(files: Files) -> Iterator[Workspace]:
    """Yield new folders, with a fresh copy of the lab's files."""
    with tempfile.TemporaryDirectory(
        prefix="labkit-", ignore_cleanup_errors=True
    ) as scratch:
        top = Path(scratch)
        for name in ("lab", "home", "tmp", "bin"):
            (top / name).mkdir()
        for name, source in files.items():
            copy = top / "lab" / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
        environment = {
            "HOME": str(top / "home"),
            "TMPDIR": str(top / "tmp"),
            # These would move with the home folder, and be empty.
            "PYTHONUSERBASE": site.getuserbase(),
            "LABKIT_CACHE": str(cache_folder("matplotlib").parent),
            "MPLCONFIGDIR": str(cache_folder("matplotlib")),
        }
        environment |= _without_installers(top / "bin")
        yield Workspace(top / "lab", environment)


def _without_installers(folder: Path) -> dict[str, str]:
    """Write the stand-ins. Return the search paths that find them first."""
    versioned_pip = f"pip3.{sys.version_info.minor}"
    for name in (*INSTALLERS, "pip3", versioned_pip):
        (folder / name).write_text(COMMAND)
        (folder / name).chmod(0o755)
    for name in INSTALLERS:
        (folder / f"{name}.py").write_text(MODULE)

    inherited = os.environ | child_environment()
    paths = {}
    for variable in ("PATH", "PYTHONPATH"):
        places = [str(folder), inherited.get(variable)]
        paths[variable] = os.pathsep.join(filter(None, places))
    return paths
