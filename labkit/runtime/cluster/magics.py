"""ipyparallel's `%px` and `%%px`, which explain a cell that cannot finish."""

import functools
import weakref
from typing import Any

from ipyparallel import DirectView
from ipyparallel.client.magics import ParallelMagics

from labkit.compat.ipyparallel import engines_of
from labkit.compat.ipython import current_shell, registered_magics
from labkit.runtime.cluster.engines import Engines
from labkit.runtime.cluster.px_cell import PxCell
from labkit.runtime.cluster.restarter import Restarter

Shell = Any  # IPython's
View = Any  # ipyparallel's handle on some engines

_usual_activate = DirectView.activate
_restarters: weakref.WeakSet[Restarter] = weakref.WeakSet()  # of all clusters


class SupervisedMagics(ParallelMagics):
    stream_output = True
    view: View

    def __init__(
        self, shell: Shell, restarter: Restarter, view: View, suffix: str
    ) -> None:
        self.restarter = restarter
        # The engines that hold the variables of earlier cells.
        self.last_used: Engines | None = None
        super().__init__(shell, view, suffix)

    def _running_engines(self) -> Engines:
        """Restart lost engines, and move the view to them with its settings."""
        engines = self.restarter.running()
        old = self.view
        if old.client is not engines.client:
            self.view = engines.client[:]
            self.view.targets = old.targets
            self.view.block = old.block
        return engines

    # `wraps` keeps the help of these three, and the parsers of their flags.

    @functools.wraps(ParallelMagics.cell_px)
    def cell_px(self, line: str = "", cell: str | None = None) -> Any:
        self._running_engines()
        return super().cell_px(line, cell)

    @functools.wraps(ParallelMagics.pxconfig)
    def pxconfig(self, line: str) -> None:
        self._running_engines()
        super().pxconfig(line)

    @functools.wraps(ParallelMagics.autopx)
    def autopx(self, line: str = "") -> None:
        self._running_engines()
        super().autopx(line)

    def parallel_execute(
        self,
        cell: str,
        block: bool | None = None,
        groupby: str = "type",
        **options: Any,
    ) -> Any:
        engines = self._running_engines()
        if self.last_used not in (None, engines) and engines.after_restart:
            print(engines.after_restart)
        self.last_used = engines
        with engines.submitting():
            result = super().parallel_execute(
                cell, block=False, save_name=options.get("save_name")
            )
        running = PxCell(engines, engines_of(self.view), result)

        if block is None:
            block = self.view.block
        if not block:
            running.leave_running()
            return result
        stream = options.get("stream_output")
        if stream is None:
            stream = self.stream_output
        running.wait_and_show(groupby, stream)
        return None


def register(
    shell: Shell, restarter: Restarter, view: View = None, suffix: str = ""
) -> None:
    """Send `%%px` cells to these engines from now on: by default, to all."""
    if view is None:
        view = restarter.engines.client.direct_view("all")
        view.block = True
    magics = SupervisedMagics(shell, restarter, view, suffix)
    earlier = registered_magics(shell, SupervisedMagics)
    if earlier and earlier.suffix == suffix:
        magics.last_used = earlier.last_used
    if earlier and earlier.restarter is not restarter:
        if earlier.restarter.released:
            # Only %%px still used those engines, and may have restarted them.
            earlier.restarter.release()
    shell.magics_manager.register(magics)


def watch_activated_views(restarter: Restarter) -> None:
    """Have `view.activate()` make our magics for a view of these engines."""
    _restarters.add(restarter)
    DirectView.activate = _activate


@functools.wraps(_usual_activate)
def _activate(view: View, suffix: str = "") -> None:
    for restarter in _restarters:
        if view.client in restarter.clients:
            register(current_shell(), restarter, view, suffix)
            return
    _usual_activate(view, suffix)  # a cluster that labkit did not start
