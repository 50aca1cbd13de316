"""When was this handed in? Reading the times that course systems write.

A text may stand for several moments: CST is a zone in America and in China,
and 03/04/2025 is in March or in April. We keep them all, and guess none.
"""

import functools
import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

from dateutil import parser

ZONE_NAME = re.compile(r"\b[A-Za-z]+/[A-Za-z][\w/+-]*")  # as in Europe/Paris
# dateutil takes what a text leaves out from a default. With these two, a
# missing date shows, and a missing hour means any time of that day.
DEFAULTS = (datetime(2000, 1, 1, 0, 0), datetime(2004, 3, 3, 23, 59))


class Stamp(NamedTuple):
    """A time as it was written, and what that may mean."""

    text: str
    moments: list[datetime]  # earliest first; none if it is not understood


def blackboard_stamp(text: str) -> Stamp:
    """Blackboard names no zone, so its time is taken as this machine's."""
    try:
        moment = datetime.strptime(text, "%Y-%m-%d-%H-%M-%S").astimezone(UTC)
    except (ValueError, OverflowError):
        return Stamp(text, [])
    return Stamp(text, [moment])


def read_stamp(text: str) -> Stamp:
    """Read a time in any usual form. With no zone it is UTC, as in nbgrader.

    >>> read_stamp("2025-07-01 10:00:00 CEST").moments[0].isoformat()
    '2025-07-01T08:00:00+00:00'
    """
    text = text.strip()
    named = ZONE_NAME.search(text)
    moments = set()
    try:
        for clock in _clocks(ZONE_NAME.sub("", text)):
            name = named[0] if named else clock.tzname()
            if clock.utcoffset() or not name:
                moments.add(clock.astimezone(UTC))
            else:
                moments |= _in_zone(clock, name)
    except (ValueError, OverflowError):
        return Stamp(text, [])
    return Stamp(text, sorted(moments))


def _clocks(text: str) -> list[datetime]:
    """Parse a text, and leave the name of its zone to be looked up."""
    # dateutil would take UTC+2 for two hours behind UTC.
    text = re.sub(r"(UTC|GMT)(?=[+-]\d)", "", text)
    starts_with_year = re.match(r"\d{4}", text)
    clocks = []
    for day_first in (False,) if starts_with_year else (False, True):
        early, late = (
            parser.parse(
                text, default=default, dayfirst=day_first, tzinfos=_as_written
            )
            for default in DEFAULTS
        )
        if early.date() != late.date():
            raise ValueError("The text has no whole date.")
        clocks += [early, late]
    return clocks


def _as_written(name: str | None, seconds: int | None) -> tzinfo:
    return timezone(timedelta(seconds=seconds or 0), name or "")


def _in_zone(clock: datetime, name: str) -> set[datetime]:
    """Return the moments at which the clocks of that zone show this time.

    nbgrader writes abbreviations, such as CEST. If this machine's zone has the
    abbreviation, that zone is meant.
    """
    abbreviated = set()
    named = set()
    for fold in (0, 1):  # an hour comes twice when summer time ends
        bare = clock.replace(tzinfo=None, fold=fold)
        if bare.astimezone().tzname() == name:
            return {bare.astimezone(UTC)}
        for zone in _all_zones():
            moment = bare.replace(tzinfo=zone)
            if moment.tzname() == name:
                abbreviated.add(moment.astimezone(UTC))
            if zone.key == name:
                named.add(moment.astimezone(UTC))
    return abbreviated or named


@functools.cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(key) for key in zoneinfo.available_timezones()]


def lateness(stamp: Stamp, due: datetime | None) -> list[str]:
    """Remark on a time that is late, may be late, or is not understood."""
    if not stamp.text:
        return ["Perhaps late: its time is missing."] if due else []
    if not stamp.moments:
        return [f"Perhaps late: its time {stamp.text!r} is not understood."]
    if not due or stamp.moments[-1] <= due.astimezone(UTC):
        return []
    earliest = f"{stamp.moments[0].astimezone():%Y-%m-%d %H:%M}"
    latest = f"{stamp.moments[-1].astimezone():%Y-%m-%d %H:%M}"
    if earliest == latest:
        return [f"Late: handed in {earliest}."]
    span = f"{stamp.text!r} is between {earliest} and {latest}"
    if stamp.moments[0] > due.astimezone(UTC):
        return [f"Late: {span}."]
    return [f"Perhaps late: {span}."]
