"""The parts of IPython's shell that its manual does not promise.

Importing this file does not import IPython.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from labkit.compat.names import PrivateName, require

Shell = Any  # IPython's InteractiveShell

CLUSTERS = "clusters in a notebook"

# An engine's shell sets these, so that libraries print in color to a notebook.
TERMINAL_VARIABLES = (
    "TERM",
    "CLICOLOR",
    "CLICOLOR_FORCE",
    "FORCE_COLOR",
    "PAGER",
    "GIT_PAGER",
)
_before_the_shell: dict[str, str | None] = {}


def _callbacks() -> object:
    from IPython.core.events import EventManager

    return EventManager(None, []).callbacks


MAGICS = PrivateName("IPython.core.magic:MagicsManager.magics", CLUSTERS)
REGISTRY = PrivateName("IPython.core.magic:MagicsManager.registry", CLUSTERS)
OUTPUT_HISTORY = PrivateName(
    "IPython.core.history:HistoryManager.output_hist", CLUSTERS
)
CALLBACKS = PrivateName(
    "IPython.core.events:EventManager.callbacks", CLUSTERS, _callbacks
)
PUBLISH = PrivateName(
    "IPython.core.displaypub:DisplayPublisher.publish", "the grader"
)


def current_shell() -> Shell:
    """IPython's shell, or None outside it."""
    if "IPython" not in sys.modules:
        return None
    return sys.modules["IPython"].get_ipython()


def in_notebook() -> bool:
    """Whether this process is Jupyter's kernel.

    A script that starts a cluster imports ipykernel too, so that is no sign.
    """
    return hasattr(current_shell(), "kernel")


def note_terminal_variables() -> None:
    """Call this before a shell starts in this process."""
    for name in TERMINAL_VARIABLES:
        _before_the_shell[name] = os.environ.get(name)


def restore_terminal_variables() -> None:
    """Give them the values that were noted, if any were."""
    for name, value in _before_the_shell.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def show_as(error: BaseException, text: str) -> None:
    """Have a notebook show this text in place of the error's traceback."""
    vars(error)["_render_traceback_"] = lambda: [text]


def magic_tables(shell: Shell) -> dict[str, dict[str, Any]]:
    """The "line" and "cell" magics by name. A change here changes the shell."""
    require(MAGICS)
    return shell.magics_manager.magics


def registered_magics(shell: Shell, kind: type) -> Any:
    """The shell's object of that Magics class, or None."""
    require(REGISTRY)
    return shell.magics_manager.registry.get(kind.__name__)


def displayed_values(shell: Shell) -> list[Any]:
    """The values of cells, which the shell keeps."""
    require(OUTPUT_HISTORY)
    return list(shell.history_manager.output_hist.values())


def after_each_cell(shell: Shell, callback: Callable[[Any], None]) -> None:
    """Registering a callback again does nothing."""
    require(CALLBACKS)
    if callback not in shell.events.callbacks["post_run_cell"]:
        shell.events.register("post_run_cell", callback)


def replace_displays(shell: Shell, publish: Callable[..., None]) -> None:
    """Have `publish` show things. Its first argument is the usual function."""
    require(PUBLISH)
    usual = shell.display_pub.publish
    shell.display_pub.publish = functools.partial(publish, usual)
