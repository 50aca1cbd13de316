"""A picture of a run that takes the same memory however long the run is.

The run is cut into a fixed number of equal slices of time. For each worker,
phase and slice we keep the seconds spent computing, communicating and waiting.
When the run outgrows the slices, they are merged in pairs. Totals stay exact;
only the moment at which something happened gets coarser.
"""

import numpy as np

from labkit.compiling import Array, kernel

ACTIVITIES = ("computing", "communicating", "waiting")
COMPUTING, COMMUNICATING, WAITING = range(3)
SLICES = 512
FIRST_WIDTH = 2.0**-24  # seconds: about as short as a clock can measure


class Timeline:
    def __init__(self, workers: int = 1, phases: int = 1) -> None:
        self.seconds = np.zeros((workers, phases, SLICES, len(ACTIVITIES)))
        self.width = FIRST_WIDTH  # of a slice, in seconds

    def add(
        self,
        begin: Array,
        end: Array,
        activity: Array | int,
        phase: Array,
        worker: Array | int = 0,
    ) -> None:
        """Add spans of time. An argument has an entry per span, or only one."""
        if not len(begin):
            return
        new_phases = int(phase.max()) + 1 - self.seconds.shape[1]
        if new_phases > 0:
            padding = [(0, 0), (0, new_phases), (0, 0), (0, 0)]
            self.seconds = np.pad(self.seconds, padding)
        self.widen(end.max() / SLICES)
        where = np.empty((len(begin), 3), np.int64)
        where[:, 0] = worker
        where[:, 1] = phase
        where[:, 2] = activity
        _spread(self.seconds, self.width, np.column_stack([begin, end]), where)

    def widen(self, width: float) -> None:
        """Merge slices until each is at least this wide."""
        group = 1
        while self.width < width:
            self.width *= 2
            group = min(2 * group, SLICES)
        if group > 1:
            starts = np.arange(0, SLICES, group)
            merged = np.add.reduceat(self.seconds, starts, axis=2)
            self.seconds = np.zeros_like(self.seconds)
            self.seconds[:, :, : SLICES // group] = merged


@kernel
def _spread(seconds: Array, width: float, spans: Array, where: Array) -> None:
    """Give each slice the part of each span that lies inside it."""
    for i in range(len(spans)):
        begin = max(spans[i, 0], 0.0)
        end = spans[i, 1]
        worker, phase, activity = where[i]
        first = int(begin / width)
        last = min(int(end / width), SLICES - 1)
        for k in range(first, last + 1):
            overlap = min(end, (k + 1) * width) - max(begin, k * width)
            seconds[worker, phase, k, activity] += max(overlap, 0.0)
