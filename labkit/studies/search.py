"""`lk.isoefficiency`: a study that finds the sizes around a target efficiency.

It climbs a ladder of sizes, with one round on each, for as long as some p falls
short of the target and the next size fits the budget. Then all sizes take turns
through their other rounds.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from time import monotonic
from typing import Any

import pandas as pd

from labkit.algorithms import Runnable
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.runtime.host import machine
from labkit.runtime.host.memory import MemoryWatch
from labkit.studies import curves, metrics, tables
from labkit.studies.outliers import FEWEST_SIZES
from labkit.studies.planning import Problem
from labkit.studies.study import Study
from labkit.studies.sweep import ProgressBar, Settings, Sweep
from labkit.studies.trials import Trials

# From one size to the next. It is 2 if that should do, or if 4 costs too much.
STEP = 4
# Of the target efficiency: from here, twice the size should reach it.
NEARLY_THERE = 0.8
# Of the target: one round may be this far off, so repeat before climbing on.
WITHIN_NOISE = 0.5
ROUNDS_TO_TELL = 3
FIRST_SIZE_PER_WORKER = 16
# We expect time and memory to grow by at most this power of the size.
STEEPEST_POWER = 3
# At most, and by default: a machine may be slow for seconds at a time.
REPEATS = 7
ROUNDS_RESERVED = 5  # a larger size is worth more than further repeats
NOTICEABLE_BYTES = 16 * 2**20  # less growth tells nothing about the next size


def isoefficiency(
    algorithm: Runnable,
    family: Callable[[int], object],
    workers: Iterable[int],
    backends: Iterable[str] | str | None = None,
    *,
    efficiency: float = 0.5,
    seconds: float = 60,
    max_bytes: int | None = None,
    first_size: int | None = None,
    project: Iterable[int] | bool = True,
    repeats: int = REPEATS,
    **others: Any,
) -> Study:
    """Study an algorithm on the sizes where its efficiency crosses a target.
    It finds them for each p.

    family      a function from size to problem, such as `lk.generators.grid`
    efficiency  the target. The study's plots and fits then use it, unless told
                otherwise
    seconds     about how long this may take, apart from compiling. Two sizes
                are always tried
    max_bytes   about how much memory one size may add; by default half the
                machine's, up to 2 GiB
    first_size  where to begin; by default 16 per worker, rounded up to a power
                of two. Every other size is this one, multiplied or divided by
                a power of two
    repeats     the most for each size; there are fewer if the time runs out

    The other arguments are as in `scaling`, but workers beyond the usable
    cores are projected.
    """
    began = monotonic()
    metrics.require_target(efficiency)
    if not callable(family):
        raise InputError(
            "Give a function from size to problem, such as lk.generators.grid."
        )
    if not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
        raise InputError(f"seconds must be a positive number, not {seconds!r}.")
    if "sizes" in others or "weak" in others:
        raise InputError(
            "lk.isoefficiency chooses the sizes. For your own, use lk.scaling."
        )
    if max_bytes is None:
        max_bytes = machine.memory_allowance()
    shared = {each.name for each in fields(Settings)} - {"options"}
    given = {name: others.pop(name) for name in shared & others.keys()}
    settings = Settings(
        workers,
        backends,
        project=project,
        repeats=repeats,
        options=others,
        **given,
    )
    sweep = Sweep(algorithm, settings)
    most_workers = max((each.p for each in sweep.plan.parallel), default=1)
    if most_workers == 1:
        raise InputError(
            "Isoefficiency needs more than one worker: give workers=[2, 4, 8]."
        )
    if first_size is None:
        power_of_two = 2 ** (most_workers - 1).bit_length()
        first_size = FIRST_SIZE_PER_WORKER * power_of_two
    sweep.study.about["efficiency"] = float(efficiency)
    budget = Budget(began + seconds, require_count("max_bytes", max_bytes))
    first_size = require_count("first_size", first_size)
    with sweep.running(total=None, unit="round") as bar:
        Search(sweep, family, efficiency, budget, bar).run(first_size)
    return sweep.study


@dataclass
class Budget:
    deadline: float  # by time.monotonic
    max_bytes: int

    @property
    def seconds_left(self) -> float:
        return self.deadline - monotonic()


@dataclass
class Rung:
    """One size of the ladder, and what it has cost."""

    size: int
    trials: Trials
    setup_seconds: float  # for making the problem, sending it and warming up
    round_seconds: float
    nbytes: int


class Search:
    def __init__(
        self,
        sweep: Sweep,
        family: Callable[[int], object],
        target: float,
        budget: Budget,
        bar: ProgressBar,
    ) -> None:
        self.sweep = sweep
        self.family = family
        self.target = target
        self.budget = budget
        self.bar = bar
        self.rungs: list[Rung] = []  # ascending
        self.can_go_lower = True

    def run(self, first_size: int) -> None:
        self._add(first_size)
        self._add(STEP * first_size)
        while self.budget.seconds_left > 0:
            if not (self._go_lower() or self._go_higher() or self._repeat()):
                break
        if metrics.NOT_REACHED in self._statuses():
            fits_memory = self._bytes_at(2) <= self.budget.max_bytes
            limit = "time (seconds=)" if fits_memory else "memory (max_bytes=)"
            largest = self.rungs[-1].size
            self.sweep.remark(
                f"The search ended at size {largest:,}, for lack of {limit}."
            )

    def _add(self, size: int) -> None:
        self._show(size)
        memory = MemoryWatch()
        began = monotonic()
        trials = self.sweep.begin(Problem(partial(self.family, size), size))
        self.budget.deadline += trials.compile_seconds
        setup_seconds = monotonic() - began - trials.compile_seconds
        rung = Rung(size, trials, setup_seconds, round_seconds=0.0, nbytes=0)
        self._one_round(rung)
        rung.nbytes = memory.growth()
        self.rungs.append(rung)
        self.rungs.sort(key=lambda each: each.size)

    def _one_round(self, rung: Rung) -> None:
        self._show(rung.size)
        began = monotonic()
        compiled_before = rung.trials.compile_seconds
        self.sweep.one_round(rung.trials)
        compiling = rung.trials.compile_seconds - compiled_before
        self.budget.deadline += compiling
        rung.round_seconds = monotonic() - began - compiling
        self.bar.update()

    def _show(self, size: int) -> None:
        left = max(self.budget.seconds_left, 0)
        self.bar.set_postfix_str(f"size {size:,}; at most {left:.0f} s left")

    def _fitted_rows(self) -> pd.DataFrame:
        return tables.for_fits(self.sweep.study._full_table)

    def _statuses(self) -> set[str]:
        return set(curves.crossings(self._fitted_rows(), self.target).status)

    def _go_lower(self) -> bool:
        """Add a smaller size, if one is needed.

        Small sizes are cheap, so they are also the way to have enough sizes
        for finding a noisy point.
        """
        statuses = self._statuses()
        all_reached = metrics.NOT_REACHED not in statuses
        too_few = all_reached and len(self.rungs) < FEWEST_SIZES
        is_needed = too_few or metrics.BELOW_SMALLEST in statuses
        size = self.rungs[0].size // STEP
        if not is_needed or not self.can_go_lower or size == 0:
            return False
        try:
            self._add(size)
        except WrongAnswer:
            raise
        except Exception as error:
            # The family or the program is not made for so small a size.
            self.can_go_lower = False
            self.sweep.discard(size)
            if metrics.BELOW_SMALLEST in statuses:
                reason = str(error).partition("\n")[0]
                self.sweep.remark(f"Size {size:,} could not be run: {reason}")
        return True

    def _go_higher(self) -> bool:
        if metrics.NOT_REACHED not in self._statuses():
            return False
        top = self.rungs[-1]
        rows = self._fitted_rows()
        lowest = rows.efficiency[rows["size"] == top.size].min()
        share_of_target = lowest / self.target
        enough_rounds = min(self.sweep.repeats, ROUNDS_TO_TELL)
        if share_of_target > WITHIN_NOISE and top.trials.rounds < enough_rounds:
            self._one_round(top)
            return True
        steps = [2] if share_of_target > NEARLY_THERE else [STEP, 2]
        for step in steps:
            needed = self._seconds_at(step) + self._seconds_owed()
            fits_time = needed <= self.budget.seconds_left
            if fits_time and self._bytes_at(step) <= self.budget.max_bytes:
                self._add(step * self.rungs[-1].size)
                return True
        return False

    def _repeat(self) -> bool:
        """One more round on each size that has had fewest, while time lasts."""
        fewest = min(rung.trials.rounds for rung in self.rungs)
        if fewest >= self.sweep.repeats:
            return False
        for rung in self.rungs:
            if rung.trials.rounds == fewest:
                if rung.round_seconds > self.budget.seconds_left:
                    return False
                self._one_round(rung)
        return True

    def _seconds_owed(self) -> float:
        """For the rounds that the sizes so far still need."""
        wanted = min(self.sweep.repeats, ROUNDS_RESERVED)
        owed = 0.0
        for rung in self.rungs:
            # The first size's first round includes starting up, and larger
            # sizes are never quicker.
            seconds = min(
                each.round_seconds
                for each in self.rungs
                if each.size >= rung.size
            )
            owed += max(wanted - rung.trials.rounds, 0) * seconds
        return owed

    def _seconds_at(self, step: int) -> float:
        """The time that a size `step` times the largest would take.

        Only a part of a round grows with the size.
        """
        below, top = self.rungs[-2:]
        growth = self._growth(
            below.trials.reference_seconds, top.trials.reference_seconds, step
        )
        fixed = min(rung.round_seconds for rung in self.rungs)
        growing = max(top.round_seconds - fixed, top.trials.reference_seconds)
        rounds = min(self.sweep.repeats, ROUNDS_RESERVED)
        fixed_setup = min(rung.setup_seconds for rung in self.rungs)
        setup = fixed_setup + growth * (top.setup_seconds - fixed_setup)
        return setup + rounds * (fixed + growth * growing)

    def _bytes_at(self, step: int) -> float:
        below, top = self.rungs[-2:]
        bytes_below = max(below.nbytes, NOTICEABLE_BYTES)
        return top.nbytes * self._growth(bytes_below, top.nbytes, step)

    def _growth(
        self, cost_below: float, cost_at_top: float, step: int
    ) -> float:
        """By what factor a cost grows in such a step, judging by the last."""
        below, top = self.rungs[-2:]
        power = 1.0
        if cost_at_top > cost_below:
            power = math.log(cost_at_top / cost_below, top.size / below.size)
        return step ** min(max(power, 1), STEEPEST_POWER)
