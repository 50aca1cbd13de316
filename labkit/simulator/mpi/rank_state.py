"""What a real rank has to itself, because it is a process.

Virtual ranks share one process, so each puts its own in place for its turn.
"""

import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

from labkit.runtime.process_state import Piece, existing
from labkit.runtime.worker import modules


class Saved(NamedTuple):
    value: Any
    fingerprint: Any


class Switch:
    """Gives each rank its own value of one piece of the process.

    Most ranks never touch most pieces. Those share one untouched value, and
    their turns cost only a look at the fingerprint.
    """

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.fingerprint = piece.fingerprint or piece.read
        self.own: dict[RankState, Saved] = {}
        self.in_place = self._save()
        self.untouched = self.in_place

    def put_in_place(self, saved: Saved) -> None:
        self.piece.write(saved.value)
        self.in_place = saved

    def keep_for(self, rank: "RankState") -> None:
        """The rank has changed the value that is in place."""
        was_untouched = self.in_place is self.untouched
        self.in_place = self._save()
        self.own[rank] = self.in_place
        if was_untouched and self.piece.is_random:
            self.renew()  # or the next rank would draw the same numbers

    def renew(self) -> None:
        """Make the untouched value that of a new process."""
        self.piece.renew()
        self.in_place = self._save()
        self.untouched = self.in_place

    def _save(self) -> Saved:
        return Saved(self.piece.read(), self.fingerprint())


class Switches:
    """A Switch for each of the pieces whose library has been imported."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.all = [Switch(piece) for piece in existing(pieces)]
        self.missing = [each for each in pieces if each not in existing(pieces)]

    def enter(self, rank: "RankState") -> None:
        for switch in self.all:
            wanted = switch.own.get(rank, switch.untouched)
            if wanted is not switch.in_place:
                switch.put_in_place(wanted)

    def leave(self, rank: "RankState") -> None:
        for switch in self.all:
            try:
                changed = switch.fingerprint() != switch.in_place.fingerprint
            except ValueError:  # an array has taken the place of another
                changed = True
            if changed:
                switch.keep_for(rank)

    def add_imported(self, rank: "RankState") -> None:
        """The rank may have imported a library, and changed it already."""
        for piece in existing(self.missing):
            self.missing.remove(piece)
            switch = Switch(piece)
            switch.keep_for(rank)
            switch.renew()
            self.all.append(switch)


class RankState:
    """A rank's communicators, imports and output, and its other pieces."""

    def __init__(self) -> None:
        self.names: Mapping[str, object] = {}  # in mpi4py's module
        self.modules: dict[str, ModuleType] = {}  # between its turns
        self.stdout = sys.stdout
        self.argv = sys.argv

    def enter(self, switches: Switches) -> None:
        vars(sys.modules["mpi4py.MPI"]).update(self.names)
        self.usual_stdout = sys.stdout
        self.usual_main = sys.modules["__main__"]
        self.usual_modules = len(sys.modules)
        sys.modules.update(self.modules)
        self.modules.clear()
        sys.stdout = self.stdout
        sys.argv = self.argv
        switches.enter(self)

    def leave(self, switches: Switches) -> None:
        self.stdout = sys.stdout
        self.argv = sys.argv
        sys.stdout = self.usual_stdout
        switches.leave(self)
        has_imported = len(sys.modules) != self.usual_modules
        has_own_main = sys.modules["__main__"] is not self.usual_main
        if has_imported or has_own_main:
            imported = modules.imported_since(self.usual_modules)
            self.modules = modules.forget({*imported, "__main__"})
            sys.modules["__main__"] = self.usual_main
            switches.add_imported(self)
