"""Reading a table that a person has saved from a spreadsheet."""

import csv
import io
import math
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from labkit.errors import InputError, MissingFile

Row = dict[str, str]  # the cells, by their columns' headings

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .xls
UTF16_STARTS = (b"\xff\xfe", b"\xfe\xff")
DELIMITERS = ",;\t"
FORMULA_STARTS = ("=", "+", "-", "@")


def read_cells(path: Path) -> list[list[str]]:
    """Read a table in any usual encoding, with commas, semicolons or tabs.

    Empty rows are left out.
    """
    text = _read_text(path)
    lines = text.lstrip().splitlines(keepends=True)
    if not lines:
        return []
    declared = re.match(r"[Ss][Ee][Pp]=(?P<delimiter>.)", lines[0], re.DOTALL)
    if declared:
        delimiter = declared["delimiter"]
        text = "".join(lines[1:])
    else:
        delimiter = _guess_delimiter(lines)
    stream = io.StringIO(text, newline="")
    try:
        rows = list(csv.reader(stream, delimiter=delimiter, strict=True))
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save it again as CSV."
        ) from None
    filled = [row for row in rows if "".join(row).strip()]
    return [list(map(_as_typed, row)) for row in filled]


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise MissingFile(f"There is no file {path}.")
    data = path.read_bytes()
    if data.startswith(WORKBOOK_STARTS):
        raise InputError(
            f"{path} is a workbook. In your spreadsheet, save it as CSV."
        )
    encoding = "utf-16" if data.startswith(UTF16_STARTS) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        print(
            f"{path} is not UTF-8, and was read as Windows-1252. "
            "If names look wrong, save it as CSV UTF-8.",
            file=sys.stderr,
        )
        # Each byte that is not UTF-8 becomes a surrogate, and then a letter.
        text = data.decode("utf-8-sig", "surrogateescape")
        return re.sub("[\udc80-\udcff]", _as_windows, text)


def _guess_delimiter(lines: list[str]) -> str:
    """Let the first line with columns decide: a title may be above it."""
    for line in lines:
        if any(delimiter in line for delimiter in DELIMITERS):
            widths = {}
            for delimiter in DELIMITERS:
                cells = next(csv.reader([line], delimiter=delimiter))
                widths[delimiter] = len(cells)
            return max(DELIMITERS, key=lambda delimiter: widths[delimiter])
    return ","


def _as_windows(match: re.Match[str]) -> str:
    byte = match[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def in_windows(text: str) -> str:
    """Return what Excel's plain CSV keeps of a text.

    A letter that Windows-1252 lacks becomes `?`.
    """
    return text.encode("cp1252", "replace").decode("cp1252")


def _as_typed(cell: str) -> str:
    """Remove the apostrophe that keeps a text from being run as a formula."""
    if cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_STARTS):
        cell = cell[1:]
    return cell.strip()


def _as_retyped(text: str) -> str:
    """Return what is left of a text that was written again: 007 becomes 7.

    A person or a spreadsheet may have done that.
    """
    words = unicodedata.normalize("NFKC", text).casefold().split()
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", " ".join(words))


def _restored(texts: list[str], ours: Collection[str]) -> list[str]:
    """Return each text as we wrote it, if it can be only one of ours."""
    meanings = defaultdict(list)
    for original in ours:
        for form in {_as_retyped(original), _as_retyped(in_windows(original))}:
            meanings[form].append(original)
    restored = []
    for text in texts:
        originals = meanings[_as_retyped(text)]
        restored.append(originals[0] if len(originals) == 1 else text)
    return restored


def read_rows(
    path: Path, headings: Collection[str], names: Collection[str] = ()
) -> list[Row]:
    """Read a table that labkit wrote with those headings and rows' names.

    A table that is absent has no rows.
    """
    cells = read_cells(path) if path.exists() else []
    if not cells:
        return []
    width = max(map(len, cells))
    for line in cells:
        line += [""] * (width - len(line))
    header = _restored(cells[0], headings)
    header = [heading or f"column {i}" for i, heading in enumerate(header, 1)]
    rows = [dict(zip(header, line, strict=True)) for line in cells[1:]]
    if "name" in header:
        restored = _restored([row["name"] for row in rows], names)
        for row, name in zip(rows, restored, strict=True):
            row["name"] = name
    return rows


def number(text: str) -> float | None:
    """Read a number with a decimal point or comma."""
    text = unicodedata.normalize("NFKC", text)
    text = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
