"""`labkit release`: a folder for a class, with the package and students' copies, and no answers."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import nbformat

from labkit.errors import InputError
from labkit.files import PACKAGE, atomic_write, bundled
from labkit.grading.student_copies import for_students, read_master

RECORD, VERSION = (
    ".labkit-release.json",
    1,
)  # what we wrote, so that we know what we may replace
PAGES = (
    "students",
    "glossary",
    "reference",
    "measuring",
    "formats",
    "clusters",
)


def package_files() -> Iterator[tuple[str, Path]]:
    """Without the masters, which a wheel has inside."""
    for path in sorted(PACKAGE.rglob("*")):
        inside = path.relative_to(PACKAGE)
        if (
            path.suffix in (".py", ".pyi", ".typed")
            and inside.parts[0] != "_bundled"
        ):
            yield f"labkit/{inside}", path


def _contents(masters: Sequence[Path]) -> dict[str, bytes]:
    sources = dict(package_files())
    sources |= {
        name: bundled(name)
        for name in (
            "lab",
            "pyproject.toml",
            "constraints.txt",
            "environment.yml",
        )
    }
    sources |= {
        f"docs/{page}.md": bundled("docs") / f"{page}.md" for page in PAGES
    }
    sources |= {
        f"datasets/{path.name}": path for path in bundled("datasets").iterdir()
    }
    sources |= {
        f"handout/{path.name}": path
        for path in bundled("handout").iterdir()
        if path.is_file()
    }
    sources |= {
        "README.md": sources["handout/README.md"],
        "tests/test_labs.py": sources["handout/test_labs.py"],
    }
    contents = {name: path.read_bytes() for name, path in sources.items()}
    contents[".gitignore"] = b".venv*\nmy-labs/\n__pycache__/\n"
    for master in masters:
        if f"notebooks/{master.name}" in contents:
            raise InputError(
                f"Two notebooks are called {master.name}. Rename one."
            )
        copy = for_students(read_master(master, graded=False))
        contents[f"notebooks/{master.name}"] = (
            f"{nbformat.writes(copy)}\n".encode()
        )
    return contents


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def release(folder: Path, masters: Sequence[Path]) -> list[str]:
    """Write or update the folder. Return the files that were kept since somebody has changed them."""
    written: dict[str, list[str]] = {}
    if (folder / RECORD).is_file():
        written = json.loads((folder / RECORD).read_bytes())["files"]
    elif folder.exists() and any(
        path.name != ".git" for path in folder.iterdir()
    ):
        raise InputError(
            f"{folder} holds other files. Name a new folder, or one that was released."
        )
    contents, kept = _contents(masters), []
    for name, content in contents.items():
        written[name] = list({*written.get(name, []), _digest(content)})
    with atomic_write(
        folder / RECORD, overwrite=True
    ) as draft:  # first, so that a rerun can finish
        draft.write_text(
            json.dumps({"version": VERSION, "files": written}, sort_keys=True)
        )
    for name in written:
        path = folder / name
        if path.exists() and _digest(path.read_bytes()) not in written[name]:
            kept.append(name)
        elif name in contents:
            with atomic_write(path, overwrite=True) as draft:
                draft.write_bytes(contents[name])
                draft.chmod(0o755 if name == "lab" else 0o644)
        elif name.startswith("labkit/"):  # an older version's
            path.unlink(missing_ok=True)
    return kept
