"""Starting new engines when the old ones are lost."""

import weakref
from collections.abc import Callable

from labkit.errors import RunError
from labkit.runtime.cluster.engines import Client, Engines


class Restarter:
    """One set of engines after another.

    A Cluster shares it with `%%px`, which holds no Cluster.
    """

    def __init__(self, launch: Callable[[], Engines]) -> None:
        self.launch = launch
        self.closed = False
        self.released = False
        # A notebook may still hold a view of earlier engines.
        self.clients: weakref.WeakSet[Client] = weakref.WeakSet()
        self._start()

    def _start(self) -> None:
        self.engines = self.launch()
        self.clients.add(self.engines.client)
        self._stop = weakref.finalize(self, self.engines.stop)

    def running(self) -> Engines:
        """The engines, started again if they were lost."""
        if self.closed:
            raise RunError(
                "This cluster was stopped. Start another: "
                "cluster = lk.Cluster(n)."
            )
        if not self.engines.alive:
            self._stop()
            self._start()
        return self.engines

    def release(self) -> None:
        """Stop the engines of a cluster that seems unwanted.

        If it is used after all, it restarts.
        """
        self.released = True
        self._stop()

    def close(self) -> None:
        self.closed = True
        self._stop()
