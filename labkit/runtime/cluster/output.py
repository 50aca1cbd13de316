"""Showing what the ranks print, while they run."""

import sys
from collections.abc import Mapping
from typing import Any

SHOWN_OUTPUT = 20_000  # characters of one rank's stream


class Printer:
    """Prints each new line of each rank, behind a prefix that may name `rank` and `stream`."""

    def __init__(self, replies: Mapping[int, Any], prefix: str, limit: int = SHOWN_OUTPUT) -> None:
        self.replies, self.prefix, self.limit = replies, prefix, limit
        self.shown: dict[tuple[int, str], int] = {}  # how many characters

    def show(self, final: bool = False) -> None:
        """Until the `final` call, a line waits for its end, so that ranks never share one."""
        for rank, reply in self.replies.items():
            for stream in ("stdout", "stderr"):
                text, begin = reply.output.metadata[stream], self.shown.get((rank, stream), 0)
                end = len(text) if final else text.rfind("\n") + 1
                if end <= begin or begin > self.limit:
                    continue
                self.shown[rank, stream] = end
                lines = text[begin : min(end, self.limit)].splitlines()
                if end > self.limit:
                    lines.append("(the rest of its output is not shown)")
                prefix = self.prefix.format(rank=rank, stream=stream)
                if prefix:
                    print("\n".join(f"{prefix} {line}" for line in lines), flush=True)
                else:
                    print("\n".join(lines), file=getattr(sys, stream), flush=True)
