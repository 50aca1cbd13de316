"""Whose file is this, if no course system says so?

A student is named after the file's *home*. That is the folder which holds this
one student's work, as in `alice/lab.ipynb`, or else the file itself, as in
`section-a/alice.ipynb`.
"""

import re
from collections import Counter, defaultdict

from labkit.grading.grades import Student
from labkit.grading.inbox import File, Parts
from labkit.grading.roster import Roster

# What any student may call a file or a folder.
GENERIC_NAME = re.compile(
    r"(my|copy.of)?[\W_]*"
    r"(labs?|hw|ps|homework|assignment|untitled|submission|solution"
    r"|notebooks?|answers?)"
    r"[\W\d_]*",
    re.IGNORECASE,
)
# What is added to the name of a copy, as in "Copy of lab" or "lab final v2".
COPY_MARKS = re.compile(
    r"^copy of |([\s_-]*(\(\d+\)|copy\s*\d*|final|v?\d))+$", re.IGNORECASE
)
MOST_LEVELS_UP = 3  # in search of folders whose names differ
TOP_FOLDER_PARTS = 2  # as in ("/", "home"): the root has no name to give


class Layout:
    """The folders of `files`. No course system has named the `plain_files`."""

    def __init__(
        self, files: list[File], plain_files: list[File], labs: list[str]
    ) -> None:
        self.labs = labs
        self.paths = {file.parts for file in files}
        self.notebooks_under: dict[Parts, list[File]] = defaultdict(list)
        for file in files:
            if ".ipynb" in file.name.lower():
                for end in range(1, len(file.parts)):
                    self.notebooks_under[file.parts[:end]].append(file)

        homes = {file: self._home(file) for file in plain_files}
        for _ in range(MOST_LEVELS_UP):
            _move_namesakes_up(homes)
        self.names = self._distinct_names(homes)

    def owner(self, file: File, roster: Roster) -> Student:
        """Name the student after the home, unless the roster knows better.

        A folder's name and a file's look alike. The roster tells which of
        them is a student's.
        """
        names = [self.names[file]]
        for end in reversed(range(file.given, len(file.parts) + 1)):
            names.append(self._name(file.parts[:end]))
        for name in names:
            if Student(name) in roster:
                return Student(name)
        return Student(self.names[file])

    def _home(self, file: File) -> Parts:
        # Best is the outermost folder that holds one student's work.
        for end in range(file.given + 1, len(file.parts)):
            folder = file.parts[:end]
            if self._is_one_students(folder, file.given):
                return folder

        # Next is the file, if its name can be a student's.
        if not self._is_generic(file.name):
            return file.parts

        # Last is the nearest folder whose name can be a student's.
        folder = file.parts[:-1]
        shortest = max(file.given, TOP_FOLDER_PARTS)
        while len(folder) > shortest and self._is_generic(folder[-1]):
            folder = folder[:-1]
        return folder

    def _is_one_students(self, folder: Parts, given: int) -> bool:
        """Tell whether a folder holds one student's work, and has their name.

        The user has named the first `given` parts of its path.
        """
        if self._is_generic(folder[-1]):
            return False

        notebooks = self.notebooks_under[folder]
        places = {notebook.parts[:-1] for notebook in notebooks}
        personal_names = {
            _stem(notebook.name)
            for notebook in notebooks
            if not self._is_generic(notebook.name)
        }
        if len(places) > 1 or len(personal_names) > 1:
            return False

        # If late/alice.ipynb is all that was given, the folder only wraps it.
        is_outermost = len(folder) == given + 1
        is_only_notebook = len(self.notebooks_under[folder[:given]]) == 1
        is_wrapper = is_outermost and is_only_notebook and bool(personal_names)
        return not is_wrapper

    def _is_generic(self, name: str) -> bool:
        """Tell whether a name says nothing about who the student is."""
        stem = _stem(name)
        if stem in self.labs or COPY_MARKS.sub("", stem) in self.labs:
            return True
        return bool(GENERIC_NAME.fullmatch(stem))

    def _name(self, home: Parts) -> str:
        name = home[-1]
        if home in self.paths or name.lower().endswith(".zip"):
            name = _stem(name)
        return re.sub(r"\s*\(\d+\)$", "", name)  # "alice (1)" is alice

    def _distinct_names(self, homes: dict[File, Parts]) -> dict[File, str]:
        """Name the homes. a/kim and b/kim become a-kim and b-kim."""
        parents = defaultdict(set)  # of the homes with each name
        for home in homes.values():
            parents[self._name(home)].add(home[:-1])
        names = {}
        for file, home in homes.items():
            name = self._name(home)
            if len(parents[name]) > 1:
                name = f"{_stem(home[-2])}-{name}"
            names[file] = name
        return names


def _move_namesakes_up(homes: dict[File, Parts]) -> None:
    """Replace folders that share a name, such as alice/week1 and bob/week1."""
    uses = Counter(home[-1] for home in set(homes.values()))
    folders = {home for file, home in homes.items() if home != file.parts}
    for file, home in homes.items():
        is_outermost = len(home) <= file.given + 1
        if uses[home[-1]] > 1 and home in folders and not is_outermost:
            homes[file] = home[:-1]


def _stem(name: str) -> str:
    """Remove an ending such as .ipynb or .tar.gz."""
    return re.sub(r"(\.tar)?\.[A-Za-z]\w{0,5}$", "", name).strip()
