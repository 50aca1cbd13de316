"""A student's working copy of the labs."""

from pathlib import Path

import nbformat

from labkit.errors import InputError
from labkit.files import PathLike, bundled, whole_file


def masters() -> list[Path]:
    """The labs, with their solutions."""
    return sorted(bundled("notebooks").glob("*.ipynb"))


def write_copies(folder: PathLike, solutions: bool = False) -> dict[Path, bool]:
    """Write the labs that `folder` lacks. Return each path, and whether it is new.

    A notebook that is there is never touched: to get a fresh one, rename or delete it first.
    """
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for the labs.")
    written = {}
    for master in masters():
        target = Path(folder) / master.name
        written[target] = not target.exists() and not target.is_symlink()
        if written[target]:
            notebook = nbformat.read(master, as_version=4)
            with whole_file(target) as draft:
                nbformat.write(notebook, draft)
    return written
