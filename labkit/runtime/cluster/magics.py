"""ipyparallel's `%px` and `%%px`, which explain a cell that cannot finish."""

from typing import Any

from ipyparallel.client.magics import ParallelMagics
from IPython.display import publish_display_data

from labkit import output_cap
from labkit.compat.ipyparallel import engines_of, futures_of
from labkit.compat.ipython import registered_magics
from labkit.runtime.cluster import startup
from labkit.runtime.cluster.engines import Engines
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.replies import Pending
from labkit.runtime.cluster.restarter import Restarter

Shell = Any  # IPython's
View = Any  # ipyparallel's handle on some engines


class SupervisedMagics(ParallelMagics):
    stream_output = True

    def __init__(self, shell: Shell, restarter: Restarter) -> None:
        self.restarter = restarter
        # The engines that hold the variables of earlier cells.
        self.last_used: Engines | None = None
        self._view: View = None
        super().__init__(shell, None)

    @property
    def view(self) -> View:
        engines = self.restarter.running()
        if self._view is None or self._view.client is not engines.client:
            self._view = engines.client[engines.targets]
            self._view.block = True
        return self._view

    @view.setter
    def view(self, view: View) -> None:
        self._view = view

    def parallel_execute(
        self,
        cell: str,
        block: bool | None = None,
        groupby: str = "type",
        **options: Any,
    ) -> Any:
        view = self.view  # this restarts the engines if they were lost
        engines = self.restarter.engines
        if self.last_used not in (None, engines) and engines.after_restart:
            print(engines.after_restart)
        self.last_used = engines
        with engines.submitting():
            result = super().parallel_execute(
                cell, block=False, save_name=options.get("save_name")
            )
        if block is None:
            block = view.block
        if not block:
            return result

        targets = engines_of(view)
        ranks = [engines.targets.index(target) for target in targets]
        replies = dict(zip(ranks, futures_of(result), strict=True))
        printer = Printer(
            replies, "[{stream}:{rank}]", output_cap.FROM_RANK_IN_CELL
        )
        stream = options.get("stream_output")
        if stream is None:
            stream = self.stream_output
        live = groupby == "type" and bool(stream)
        try:
            engines.collect(replies, printer if live else None)
            failure = engines.first_failure(replies)
            if failure:
                raise failure
        except BaseException:
            printer.show(final=True)
            raise
        else:
            if live:
                printer.show(final=True)
                _show_figures(replies)
            result.display_outputs(groupby, result_only=live)
        finally:
            if not engines.stopped:
                _examine(engines, ranks)
        return None


def _show_figures(replies: dict[int, Pending]) -> None:
    for rank, reply in replies.items():
        for output in reply.output.metadata["outputs"]:
            print(f"[output:{rank}]", flush=True)
            publish_display_data(output["data"], output["metadata"])


def _examine(engines: Engines, ranks: list[int]) -> None:
    replies = {rank: engines.submit(rank, startup.examine) for rank in ranks}
    engines.collect(replies)
    reports = [reply.result() for reply in replies.values()]
    damage = engines.stop_if_damaged(reports)
    if damage:
        print(damage)


def register(shell: Shell, restarter: Restarter) -> None:
    """Send `%%px` cells to these engines from now on."""
    magics = SupervisedMagics(shell, restarter)
    earlier = registered_magics(shell, SupervisedMagics)
    if earlier:
        magics.last_used = earlier.last_used
        if earlier.restarter.released:
            # Only %%px still used those engines, and may have restarted them.
            earlier.restarter.release()
    shell.magics_manager.register(magics)
