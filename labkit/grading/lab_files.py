"""The data files and modules beside a master, without those with solutions.

In nbgrader's `source` folder, every file belongs to the lab. Any other folder
may also hold a roster or students' work, so there a file belongs to the lab
only if the master, or one of its modules, names it.
"""

import fnmatch
import hashlib
import mmap
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from labkit.errors import InputError
from labkit.files import bundled
from labkit.grading.headless import read_notebook

Files = dict[str, Path]  # by the path from the notebook's folder

MARKER = re.compile(
    rb"(?:begin|end)[ _-]*(?:solution|hidden[ _-]*test|mark[ _-]*scheme)"
    rb'|"nbgrader"\s*:',
    re.IGNORECASE,
)
HIDDEN_TESTS = re.compile(r"BEGIN HIDDEN TESTS.*?END HIDDEN TESTS", re.DOTALL)
SOLUTIONS = re.compile(r"BEGIN\sSOLUTION.*?END\sSOLUTION", re.DOTALL)
SOLUTION_NAME = re.compile(
    r"(?<![a-z])(solution|soln|solved|answers|answer.?key)", re.IGNORECASE
)
# As in *.csv, or in the f-string part{i}.csv.
FILE_PATTERN = re.compile(r"[\w-]*(?:\*|\{\w*\})[\w-]*\.\w+")
FOR_GRADING = (
    "autotests.yml",
    "nbgrader_config.py",
    "gradebook.db",
    "grades.csv",
    "marks.csv",
    "results.json",
    "roster.*",
)
EXPORTS = (".html", ".pdf", ".md", ".tex", ".py")  # of a notebook
# A folder with one of these holds grades, a release or a Python.
OTHER_FOLDERS = (".written.json", ".labkit-release.json", "pyvenv.cfg")


@dataclass
class LabFiles:
    for_grader: Files = field(default_factory=dict)
    for_class: Files = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # and why


def beside(master: Path) -> LabFiles:
    """Sort the files beside a master by who gets them."""
    folder = master.absolute().parent
    text = "\n".join(cell.source for cell in read_notebook(master).cells)
    entries = [path for path in _entries(folder) if path.name != master.name]
    named = _named(entries, text)
    without_tests = HIDDEN_TESTS.sub("", text)
    open_data = _named(entries, without_tests)
    # A module that only a solution imports is a part of that solution.
    open_modules = _named(entries, SOLUTIONS.sub("", without_tests))
    takes_all = "source" in (folder.name, folder.parent.name)
    if _is_bundled(master):  # a released folder has only what the class gets
        entries = [path for path in entries if path.suffix != ".ipynb"]
        takes_all = True

    found = LabFiles()
    for entry in entries:
        if entry not in named and not takes_all:
            found.left_out[entry.name] = "the master does not name it"
            continue
        for path in _files_in(entry):
            name = path.relative_to(folder).as_posix()
            reason = _why_secret(path, name, is_named=entry in named)
            if reason:
                found.left_out[name] = reason
                continue
            found.for_grader[name] = path
            named_openly = open_modules if path.suffix == ".py" else open_data
            if entry in named and entry not in named_openly:
                found.left_out[name] = "only hidden tests or solutions use it"
            else:
                found.for_class[name] = path
    return found


def for_class(masters: Sequence[Path]) -> Files:
    """Return the files of several labs, which will share one folder."""
    files: Files = {}
    for master in masters:
        for name, path in beside(master).for_class.items():
            other = files.setdefault(name, path)
            if other != path and other.read_bytes() != path.read_bytes():
                raise InputError(
                    f"{other} and {path} differ, but would be one file for "
                    "the class. Rename one, or give each lab its own folder."
                )
    return files


def notices(masters: Sequence[Path], is_for_class: bool) -> list[str]:
    """Name what is left out, and say why."""
    given = {master.resolve() for master in masters}
    reasons = {}
    for master in masters:
        found = beside(master)
        taken = found.for_class if is_for_class else found.for_grader
        given.update(path.resolve() for path in taken.values())
        for name, reason in found.left_out.items():
            reasons[master.parent / name] = reason
    names: dict[str, list[str]] = {}  # by reason
    for path, reason in reasons.items():
        if path.resolve() not in given:
            names.setdefault(reason, []).append(str(path))
    return [f"Left out ({why}): {', '.join(names[why])}" for why in names]


def digest(master: Path, files: Files) -> str:
    """Return a text that changes whenever the master or a file does."""
    summary = hashlib.sha256(master.read_bytes())
    for name, path in files.items():
        summary.update(name.encode(errors="replace"))
        with path.open("rb") as file:
            summary.update(hashlib.file_digest(file, "sha256").digest())
    return summary.hexdigest()


def _is_bundled(master: Path) -> bool:
    return master.resolve().parent == bundled("notebooks").resolve()


def _entries(folder: Path) -> list[Path]:
    """List a folder, without checkpoints, caches and other hidden files."""
    paths = sorted(folder.iterdir())
    return [p for p in paths if not p.name.startswith((".", "__pycache__"))]


def _files_in(entry: Path) -> Iterator[Path]:
    """Yield its files. A folder that is not to be entered is yielded itself."""
    if not entry.is_dir() or _is_other_folder(entry):
        yield entry
        return
    for inner in _entries(entry):
        yield from _files_in(inner)


def _is_other_folder(folder: Path) -> bool:
    above = [parent.resolve() for parent in folder.parents]
    if folder.resolve() in above:  # a link that leads in a circle
        return True
    return any((folder / name).exists() for name in OTHER_FOLDERS)


def _named(entries: list[Path], text: str) -> set[Path]:
    """Find the entries that the text names, or that those modules name."""
    named = {entry for entry in entries if _is_named(entry, text)}
    others = [entry for entry in entries if entry not in named]
    modules = []
    for entry in named:
        for path in _files_in(entry):
            if path.suffix == ".py" and path.is_file():
                modules.append(path.read_text(errors="replace"))
    if modules:
        named |= _named(others, "\n".join(modules))
    return named


def _is_named(entry: Path, text: str) -> bool:
    name = re.escape(entry.name)
    module = re.escape(entry.name.removesuffix(".py"))
    imported = rf"(?m)^\s*(from +|import +([\w., ]+, *)?){module}\b"
    if re.search(imported, text):
        return True
    if entry.is_dir() or not entry.suffix:  # its name may be a common word
        as_path = rf"""["'`/]{name}["'`/]|(?<![\w.-]){name}/"""
        return bool(re.search(as_path, text))
    if re.search(rf"(?<![\w.-]){name}(?!\w)", text):
        return True
    for pattern in FILE_PATTERN.findall(text):
        if fnmatch.fnmatchcase(entry.name, re.sub(r"\{\w*\}", "*", pattern)):
            return True
    return False


def _why_secret(path: Path, name: str, is_named: bool) -> str:
    """Say why neither the class nor students' code may get this file."""
    if not path.is_file():
        return "it is no file of this lab"
    if ".ipynb" in path.name:
        return "it is another notebook"
    if any(fnmatch.fnmatch(path.name, each) for each in FOR_GRADING):
        return "it is for grading"
    if SOLUTION_NAME.search(name):
        return "by its name, it holds solutions"
    is_export = path.suffix in EXPORTS and path.with_suffix(".ipynb").exists()
    if is_export and not is_named:
        return "it may be a copy of a master"
    try:
        return "it holds solutions" if _has_solutions(path) else ""
    except (OSError, RuntimeError, zipfile.BadZipFile):
        return "it cannot be read"


def _has_solutions(path: Path) -> bool:
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                if name.endswith(".ipynb") or SOLUTION_NAME.search(name):
                    return True
                if name.endswith(".py") and MARKER.search(archive.read(name)):
                    return True
    if path.stat().st_size == 0:  # which cannot be mapped
        return False
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return bool(MARKER.search(content))
