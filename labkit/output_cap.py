"""Cutting off a flood of output.

An endless `print` must not freeze a browser or fill the memory.
"""

# How many characters are let through.
FROM_WORKER = 200_000  # of one call, in a notebook
FROM_RANK = 20_000  # of one stream, in one run
FROM_RANK_IN_CELL = 1_000_000  # of one stream, in one %%px cell
FROM_GRADED_CELL = 50_000
FROM_CHECKED_FUNCTION = 400

NOTICE = "\n[The rest is not shown.]\n"


class OutputCap:
    def __init__(self, limit: int, notice: str = NOTICE) -> None:
        self.room = limit
        self.notice = notice

    def let_through(self, text: str) -> str:
        """As much of this text as still fits.

        The first text that does not fit ends in the notice.
        """
        room = self.room
        self.room -= len(text)
        if len(text) <= room:
            return text
        if room < 0:
            return ""
        return text[:room] + self.notice
