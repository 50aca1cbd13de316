"""Showing what the ranks print, while they run."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from labkit.output_cap import FROM_RANK, OutputCap
from labkit.runtime.cluster.replies import Pending


@dataclass
class Stream:
    cap: OutputCap
    read: int = 0  # characters


class Printer:
    """Prints each new line of each rank, behind a prefix.

    The prefix may contain `{rank}` and `{stream}`.
    """

    def __init__(
        self,
        replies: Mapping[int, Pending],
        prefix: str,
        limit: int = FROM_RANK,
    ) -> None:
        self.replies = replies
        self.prefix = prefix
        self.streams: dict[tuple[int, str], Stream] = defaultdict(
            lambda: Stream(OutputCap(limit))
        )

    def show(self, final: bool = False) -> None:
        """Print what is new.

        Until the `final` call, a line waits for its end, so that two ranks
        never share one.
        """
        for rank, reply in self.replies.items():
            for name in ("stdout", "stderr"):
                text = reply.output.metadata[name]
                stream = self.streams[rank, name]
                end = len(text) if final else text.rfind("\n") + 1
                if end > stream.read:
                    new = text[stream.read : end]
                    self._print(stream.cap.let_through(new), rank, name)
                    stream.read = end

    def _print(self, text: str, rank: int, stream: str) -> None:
        lines = text.splitlines()
        if not lines:
            return
        prefix = self.prefix.format(rank=rank, stream=stream)
        if prefix:
            print("\n".join(f"{prefix} {line}" for line in lines), flush=True)
        else:
            print("\n".join(lines), file=getattr(sys, stream), flush=True)
