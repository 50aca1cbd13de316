"""`labkit release`: a folder for a class, with no answers in it.

It holds the package, and the students' copies of the labs with their files.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import nbformat

from labkit.errors import InputError
from labkit.files import PACKAGE, atomic_write, bundled
from labkit.grading import lab_files
from labkit.grading.student_copies import GUIDE, for_students, read_master

# Digests of what we wrote, so that we know what we may replace.
RECORD = ".labkit-release.json"
VERSION = 1
TOP_FILES = (
    "lab",
    "pyproject.toml",
    "constraints.txt",
    "environment.yml",
    "conda-install/pyproject.toml",
)
# Where the files of handout/ take effect. The hosted services find theirs only
# in a released folder, since the masters' folder holds the solutions.
PLACES = {
    "README.md": "README.md",
    "test_labs.py": "tests/test_labs.py",
    "devcontainer.json": ".devcontainer/devcontainer.json",
    "postBuild": ".binder/postBuild",
    "runtime.txt": ".binder/runtime.txt",
}
SCRIPTS = ("lab", ".binder/postBuild")
PAGES = (*GUIDE, "hosted")


def package_files() -> Iterator[tuple[str, Path]]:
    """Yield the package's files, without the masters that a wheel holds."""
    for path in sorted(PACKAGE.rglob("*")):
        inside = path.relative_to(PACKAGE)
        is_source = path.suffix in (".py", ".pyi", ".typed")
        if is_source and not inside.is_relative_to("_bundled"):
            yield f"labkit/{inside}", path


def _contents(masters: Sequence[Path]) -> dict[str, bytes]:
    sources = dict(package_files())
    for name in TOP_FILES:
        sources[name] = bundled(name)
    for page in PAGES:
        sources[f"docs/{page}.md"] = bundled("docs") / f"{page}.md"
    for path in bundled("datasets").iterdir():
        sources[f"datasets/{path.name}"] = path
    for path in bundled("handout").iterdir():
        if path.is_file():
            sources[f"handout/{path.name}"] = path
    for name, path in lab_files.for_class(masters).items():
        sources[f"notebooks/{name}"] = path
    for name, place in PLACES.items():
        sources[place] = sources[f"handout/{name}"]

    contents = {name: path.read_bytes() for name, path in sources.items()}
    contents[".gitignore"] = b".venv*\nmy-labs/\n__pycache__/\n"
    # Git on Windows would change the scripts' line ends, and they would fail.
    line_ends = "".join(f"/{name} text eol=lf\n" for name in SCRIPTS)
    contents[".gitattributes"] = line_ends.encode()
    for master in masters:
        name = f"notebooks/{master.name}"
        if name in contents:
            raise InputError(
                f"Two notebooks are called {master.name}. Rename one."
            )
        copy = for_students(read_master(master, graded=False))
        contents[name] = f"{nbformat.writes(copy)}\n".encode()
    return contents


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(folder: Path) -> dict[str, list[str]]:
    """Return the digests of each file, as earlier releases wrote it."""
    if (folder / RECORD).is_file():
        return json.loads((folder / RECORD).read_bytes())["files"]
    if folder.exists() and any(p.name != ".git" for p in folder.iterdir()):
        raise InputError(
            f"{folder} holds other files. "
            "Name a new folder, or one that was released."
        )
    return {}


def release(folder: Path, masters: Sequence[Path]) -> list[str]:
    """Write or update the folder.

    Return the files that were kept, since somebody has changed them.
    """
    written = _read_record(folder)
    contents = _contents(masters)
    for name, content in contents.items():
        written[name] = sorted({*written.get(name, []), _digest(content)})
    # The record comes first, so that a rerun can finish.
    record = {"version": VERSION, "files": written}
    with atomic_write(folder / RECORD, overwrite=True) as draft:
        draft.write_text(json.dumps(record, sort_keys=True))

    kept = []
    for name in written:
        path = folder / name
        if path.exists() and _digest(path.read_bytes()) not in written[name]:
            kept.append(name)
        elif name in contents:
            with atomic_write(path, overwrite=True) as draft:
                draft.write_bytes(contents[name])
                draft.chmod(0o755 if name in SCRIPTS else 0o644)
        elif name.startswith("labkit/"):  # an older version's
            path.unlink(missing_ok=True)
    return kept
