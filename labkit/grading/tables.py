"""Reading a table that a person has saved from a spreadsheet."""

import csv
import io
import math
import re
import sys
from pathlib import Path

from labkit.errors import InputError, MissingFile

Row = dict[str, str]


def read_cells(path: Path) -> list[list[str]]:
    """In any usual encoding, with commas, semicolons or tabs. Empty rows are left out."""
    if not path.is_file():
        raise MissingFile(f"There is no file {path}.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. In your spreadsheet, save it as CSV.")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _as_windows, data.decode("utf-8-sig", "surrogateescape"))
        advice = "If names look wrong, save it as CSV UTF-8."
        print(f"{path} is not UTF-8, and was read as Windows-1252. {advice}", file=sys.stderr)
    first, *rest = text.lstrip().splitlines(keepends=True) or [""]
    if first.lower().startswith("sep=") and len(first) > 4:
        delimiter, text = first[4], "".join(rest)
    else:
        # The first line that has columns decides: there may be a title above it.
        heading = next((line for line in [first, *rest] if re.search("[,;\t]", line)), first)
        delimiter = max(
            ",;\t", key=lambda each: len(next(csv.reader([heading], delimiter=each), []))
        )
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True))
    except csv.Error as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again as CSV.") from None
    return [[*map(_as_typed, row)] for row in rows if any(cell.strip() for cell in row)]


def _as_windows(match: re.Match[str]) -> str:
    byte = match[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _as_typed(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running the text as a formula."""
    is_guarded = cell.startswith("'") and cell[1:].lstrip().startswith(("=", "+", "-", "@"))
    return (cell[1:] if is_guarded else cell).strip()


def read_rows(path: Path) -> list[Row]:
    """Under the names in its first row; nothing if there is no such file."""
    header, *rows = (read_cells(path) if path.exists() else []) or [[]]
    width = max(map(len, [header, *rows]))
    names = [
        name or f"column {i + 1}" for i, name in enumerate(header + [""] * (width - len(header)))
    ]
    return [dict(zip(names, row + [""] * width, strict=False)) for row in rows]


def number(text: str) -> float | None:
    """With a decimal point or comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
