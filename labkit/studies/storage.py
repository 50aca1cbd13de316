"""The JSON file that a study is saved in. docs/formats.md describes it."""

import json
from pathlib import Path
from typing import Any

from labkit.errors import InputError, MissingFile
from labkit.files import PathLike
from labkit.runtime.tracing.account import Account, PhaseAccount
from labkit.studies.points import Baseline, Point

FORMAT = "labkit-study"
VERSION = 3


def encode(fields: dict[str, Any]) -> str:
    """`fields` are those of a Study."""
    content = {"format": FORMAT, "version": VERSION, **fields}
    text = json.dumps(
        content, indent=1, ensure_ascii=False, allow_nan=False, default=_as_dict
    )
    return text + "\n"


def _as_dict(record: Point | Baseline | Account) -> dict[str, Any]:
    fields = {
        name: value for name, value in vars(record).items() if name != "repeats"
    }
    if isinstance(record, Account):
        fields["phases"] = [phase._asdict() for phase in record.phases]
    return fields


def decode(path: PathLike) -> dict[str, Any]:
    """The fields of a saved study."""
    if not Path(path).is_file():
        raise MissingFile(
            f"There is no file {path}. Give the .json that study.save wrote."
        )
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != FORMAT:
            raise ValueError("it is another kind of JSON")
        if content["version"] <= VERSION:
            fields = {
                name: content[name]
                for name in ("machine", "about", "complete", "id")
            }
            fields["points"] = [_point(each) for each in content["points"]]
            extra = content.get("extra_points", [])
            fields["extra_points"] = [_point(each) for each in extra]
            return fields
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{path} is not a whole labkit study ({type(error).__name__}: "
            f"{error}). Give the .json that study.save wrote; for a table of "
            "your own, use lk.Study.from_timings."
        ) from None
    raise InputError(
        f"{path} has format version {content['version']}. Upgrade labkit to "
        "open it."
    )


def _point(fields: dict[str, Any]) -> Point:
    point = Point(**_with_account(fields))
    if fields.get("baseline"):
        point.baseline = Baseline(**_with_account(fields["baseline"]))
    return point


def _with_account(fields: dict[str, Any]) -> dict[str, Any]:
    saved = fields.get("account")
    if not saved:
        return fields
    phases = [PhaseAccount(**phase) for phase in saved["phases"]]
    account = Account(phases, saved["steps"], saved["replayed"])
    return fields | {"account": account}
