"""Where labkit keeps files, and how it writes them without losing anything."""

import csv
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from labkit.errors import InputError, WouldOverwrite

PACKAGE = Path(__file__).resolve().parent
PathLike = str | os.PathLike[str]
FORMULA_STARTS = ("=", "+", "-", "@")  # in a spreadsheet's cell


def bundled(name: str) -> Path:
    """A folder that comes with labkit, such as `notebooks` or `datasets`.

    It is beside the package in a checkout, and inside it in a wheel.
    """
    inside = PACKAGE / "_bundled" / name
    return inside if inside.exists() else PACKAGE.parent / name


def cache_folder(name: str) -> Path:
    """A writable folder for things that can be made again.

    `LABKIT_CACHE` chooses the place.
    """
    chosen = os.environ.get("LABKIT_CACHE")
    preferred = Path(chosen or platformdirs.user_cache_dir("labkit"))
    spare = Path(tempfile.gettempdir()) / f"labkit-cache-{os.getuid()}"
    for root in (preferred, spare):
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root is spare and root.stat().st_uid != os.getuid():
                # The cache holds compiled code: never load another user's.
                continue
            (root / name).mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(root / name, os.W_OK):
            return root / name
    raise InputError(
        f"Cannot write to {preferred}. Set LABKIT_CACHE to a writable folder."
    )


def refuse_existing(path: PathLike) -> None:
    if os.path.lexists(path):
        raise WouldOverwrite(
            f"{path} already exists. Choose another name, or replace it with "
            "overwrite=True (--overwrite on the command line)."
        )


@contextmanager
def atomic_write(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a draft to write. It becomes `path` only if the block ends well."""
    if not overwrite:
        refuse_existing(path)
    if Path(path).is_char_device() or Path(path).is_fifo():
        # /dev/stdout and its like are written to, never replaced.
        yield Path(path)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".draft-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write_csv(
    path: PathLike,
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    overwrite: bool = False,
) -> None:
    """Write a table in which a spreadsheet finds no formula to run."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
            return "'" + value
        return "" if value != value else value  # NaN is an empty cell

    with (
        atomic_write(path, overwrite) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="replace") as out,
    ):
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)
