"""Write reference.md from the docstrings of the public interface: python docs/write_reference.py"""

import inspect
import pkgutil
import re
from pathlib import Path

import click

from labkit.cli import labkit

DOCS = Path(__file__).resolve().parent
HEAD = """# Reference

The public interface, from its docstrings. `lk` is `labkit`. Whatever is not here may change.
"""


def entry(name: str) -> str:
    home, _, last = name.rpartition(".")
    thing = getattr(pkgutil.resolve_name(home), last, None) if last != "MPI" else None
    thing = getattr(thing, "py_func", thing)
    is_documented = (
        inspect.isroutine(thing) or inspect.isclass(thing) or isinstance(thing, property)
    )
    text = inspect.cleandoc(thing.__doc__ or "") if is_documented else ""
    title = name.replace("labkit.", "lk.", 1)
    if inspect.isroutine(thing):
        parameters = inspect.signature(thing).parameters.values()
        plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        title += re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))
    summary, _, rest = text.partition("\n\n")
    line = f"- `{title}`" + (f": {' '.join(summary.split())}" if summary else "")
    details = "".join(f"\n      {each}".rstrip() or "\n" for each in rest.splitlines())
    return f"{line}\n{details}\n" if details else line


def commands(group: click.Group, path: str) -> list[str]:
    lines = []
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            lines += commands(command, f"{path} {name}")
        else:
            flags = [max(p.opts, key=len) for p in command.params if isinstance(p, click.Option)]
            summary = " ".join(inspect.cleandoc(command.help or "").partition("\n\n")[0].split())
            lines.append(f"| `{path} {name}` | {summary} | {' '.join(f'`{f}`' for f in flags)} |")
    return lines


def section_of(name: str) -> str:
    """A class or module has a section with its members."""
    first = name.split(".")[1]
    thing = None if first == "MPI" else pkgutil.resolve_name(f"labkit.{first}")
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return "Errors"
    return first if inspect.isclass(thing) or inspect.ismodule(thing) else "Functions"


def reference() -> str:
    sections: dict[str, list[str]] = {}
    for line in (DOCS.parent / "tests" / "public-interface.txt").read_text().splitlines():
        if line.startswith("labkit."):
            name = line.partition("(")[0]
            sections.setdefault(section_of(name), []).append(entry(name))
    parts = [HEAD]
    for title, entries in sections.items():
        parts += [f"\n## {title}\n", *entries]
    parts += ["\n## Commands\n", "| Command | Does | Options |", "|---|---|---|"]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(parts + commands(labkit, "labkit"))) + "\n"


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference())
