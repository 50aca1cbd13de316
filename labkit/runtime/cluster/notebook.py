"""What a notebook needs around its clusters.

`import labkit` loads this file, so it imports little.
"""

import contextlib
import re
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

from labkit.compat import ipython
from labkit.compat.ipython import current_shell

# The variables in which IPython keeps the values of cells.
OUTPUT_HISTORY = re.compile(r"_{1,3}|_\d+")


def explain_px() -> None:
    """Give advice where IPython would say only that it knows no `%%px`."""
    shell = current_shell()
    if not shell:
        return
    # Below the first line, IPython reads `%%px` as a line magic named `%px`.
    shell.register_magic_function(_misplaced, "line", "%px")
    if shell.find_cell_magic("px") is None:
        shell.register_magic_function(_no_cluster, "cell", "px")
        # Not `%px`: if that exists, the user's own ipyparallel Client leaves
        # all these magics as they are.
        for name in ("pxresult", "pxconfig", "autopx"):
            shell.register_magic_function(_no_cluster, "line", name)


def _misplaced(line: str) -> NoReturn:
    from IPython.core.error import UsageError

    raise UsageError(
        "%%px must be the first line of its cell. Move the comments and code "
        "above it to below it."
    )


def _no_cluster(line: str, cell: str = "") -> NoReturn:
    """Run a cell on every rank, once `lk.Cluster` has started some."""
    from IPython.core.error import UsageError

    raise UsageError(
        "%%px runs a cell on the ranks of a cluster, and there is none yet. "
        "First run `cluster = lk.Cluster(2)` in another cell."
    )


@contextlib.contextmanager
def keeping_magics() -> Iterator[None]:
    """Undo what the block does to the notebook's magics.

    The first ipyparallel Client takes `%%px` for itself, even if it serves
    only one run.
    """
    shell = current_shell()
    tables = ipython.magic_tables(shell) if shell else {}
    before = {kind: dict(table) for kind, table in tables.items()}
    try:
        yield
    finally:
        for kind, table in tables.items():
            table.clear()
            table.update(before[kind])


@dataclass
class _Watched:
    cluster: weakref.ref[object]
    release: Callable[[], None]
    had_variable: bool = False


_watched: list[_Watched] = []  # the newest is last


def release_when_replaced(cluster: object, release: Callable[[], None]) -> None:
    """Call `release` after the cell that leaves this cluster with no variable.

    Garbage collection is not enough: IPython keeps the values of cells, and
    the last traceback.
    """
    _watched.append(_Watched(weakref.ref(cluster), release))
    ipython.after_each_cell(current_shell(), _release_replaced)


def _release_replaced(result: object) -> None:
    shell = current_shell()
    variables = list(shell.user_ns.items())
    named = {
        id(value)
        for name, value in variables
        if not OUTPUT_HISTORY.fullmatch(name)
    }
    displayed = set(map(id, ipython.displayed_values(shell)))
    for each in list(_watched):
        cluster = each.cluster()
        if cluster is None:
            _watched.remove(each)
            continue
        superseded = id(cluster) in displayed and each is not _watched[-1]
        if id(cluster) in named:
            each.had_variable = True
        elif each.had_variable or superseded:
            _watched.remove(each)
            each.release()
