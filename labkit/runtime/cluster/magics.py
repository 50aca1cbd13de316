"""`%px` and `%%px` as in ipyparallel, except that a cell which cannot finish is explained."""

from typing import TYPE_CHECKING, Any

from ipyparallel.client.magics import ParallelMagics
from IPython import get_ipython

if TYPE_CHECKING:
    from labkit.runtime.cluster.cluster import Cluster


class SupervisedMagics(ParallelMagics):
    def __init__(self, shell: Any, cluster: "Cluster") -> None:
        self.cluster = cluster
        self._view: Any = None
        super().__init__(shell, None)

    @property
    def view(self) -> Any:
        client = self.cluster.client  # a new one after a restart
        if self._view is None or self._view.client is not client:
            self._view = client[self.cluster.engines.targets]
            self._view.block = True
        return self._view

    @view.setter
    def view(self, view: Any) -> None:
        self._view = view

    def parallel_execute(
        self, cell: str, block: bool | None = None, groupby: str = "type", **options: Any
    ) -> Any:
        view, engines = self.view, self.cluster.engines
        result = super().parallel_execute(cell, block=False, save_name=options.get("save_name"))
        if not (view.block if block is None else block):
            return result
        ranks = [
            engines.targets.index(each) for each in view.client._build_targets(view.targets)[1]
        ]
        try:
            engines.wait(dict(zip(ranks, result._children, strict=True)), timeout=None)
        except BaseException:
            for rank, reply in zip(ranks, result._children, strict=True):
                for line in reply.output.metadata["stdout"].splitlines():
                    print(f"[stdout:{rank}] {line}")
            raise
        result.wait_for_output(1)
        result.display_outputs(groupby)
        return None


def register(cluster: "Cluster") -> None:
    if shell := get_ipython():
        shell.magics_manager.register(SupervisedMagics(shell, cluster))
