"""One `%%px` cell on the ranks, which is watched however it is waited for."""

from concurrent import futures
from typing import Any

from IPython.display import publish_display_data

from labkit import output_cap
from labkit.compat.ipyparallel import futures_of
from labkit.errors import Deadlock, RunError
from labkit.runtime.cluster import startup
from labkit.runtime.cluster.engines import Engines
from labkit.runtime.cluster.output import Printer
from labkit.runtime.cluster.replies import Pending
from labkit.runtime.tracing.deadlock import name_ranks

AsyncResult = Any  # ipyparallel's


class PxCell:
    """A cell that has been sent to these engine ids."""

    def __init__(
        self, engines: Engines, targets: list[int], result: AsyncResult
    ) -> None:
        self.engines = engines
        self.result = result
        ranks = [engines.targets.index(target) for target in targets]
        pending: list[Pending] = futures_of(result)
        self.replies = dict(zip(ranks, pending, strict=True))
        self.printer = Printer(
            self.replies, "[{stream}:{rank}]", output_cap.FROM_RANK_IN_CELL
        )

    def wait_and_show(self, groupby: str, stream: bool) -> None:
        live = stream and groupby == "type"
        self._collect(live)
        try:
            failure = self.engines.first_failure(self.replies)
            if live or failure:
                self.printer.show(final=True)
            if failure:
                raise failure
            if live:
                self._show_figures()
            self.result.display_outputs(groupby, result_only=live)
        finally:
            self._examine()

    def leave_running(self) -> None:
        """Watch it later, in `%pxresult`, `--local` or the result's `get`.

        All of these call the result's `wait`.
        """
        self.engines.note_background(self.replies)
        usual_wait = self.result.wait

        def wait(timeout: float | None = None, return_when: Any = None) -> Any:
            is_endless = timeout is None or timeout < 0
            for_all_ranks = return_when in (None, futures.ALL_COMPLETED)
            if is_endless and for_all_ranks and not self.result.ready():
                self._collect(live=False)
                self._examine()
            return usual_wait(timeout, return_when)

        self.result.wait = wait

    def _collect(self, live: bool) -> None:
        if self.engines.stopped:
            raise RunError(
                "The ranks were stopped before that cell had finished, so it "
                "has no result."
            )
        try:
            self.engines.collect(self.replies, self.printer if live else None)
        except BaseException as error:
            self.printer.show(final=True)
            on_all_ranks = len(self.replies) == len(self.engines.targets)
            if isinstance(error, Deadlock) and not on_all_ranks:
                ranks = name_ranks(list(self.replies))
                error.add_note(f"This cell ran only on {ranks}.")
            raise

    def _show_figures(self) -> None:
        for rank, reply in self.replies.items():
            for output in reply.output.metadata["outputs"]:
                print(f"[output:{rank}]", flush=True)
                publish_display_data(output["data"], output["metadata"])

    def _examine(self) -> None:
        """Stop the engines if the cell has left MPI unfit for another."""
        engines = self.engines
        if engines.background_ranks():  # their answers would have to wait
            return
        replies = {
            rank: engines.submit(rank, startup.examine) for rank in self.replies
        }
        engines.collect(replies)
        reports = [reply.result() for reply in replies.values()]
        damage = engines.stop_if_damaged(reports)
        if damage:
            print(damage)
