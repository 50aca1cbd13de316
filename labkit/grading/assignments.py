"""What the instructor has said about each lab, and who has not handed it in."""

from collections import Counter
from datetime import datetime
from typing import Any

from labkit.grading.grades import VERSION, Student
from labkit.grading.roster import Roster
from labkit.grading.spreadsheets import Row

NOTHING = "Handed in nothing."


class Assignments:
    """Each lab has a roster of its own, since Moodle numbers a class anew for each assignment.

    `people` is the latest roster. `labs` has each lab's `people`, its `due` time, and whether it was
    `asked` for: by name, or as most of one download.
    """

    def __init__(self, stored: dict[str, Any]) -> None:
        self.people: list[Row] = stored.get("people", [])
        self.labs: dict[str, dict[str, Any]] = stored.get("labs", {})
        self._rosters: dict[str, Roster] = {}

    def note(
        self,
        lab: str,
        people: list[Row] | None,
        due: datetime | None,
        asked: bool,
    ) -> None:
        """What is not given now stays as an earlier run gave it."""
        self.people = people or self.people
        if lab:
            entry = self.labs.setdefault(
                lab, {"people": self.people, "due": "", "asked": False}
            )
            given = {
                "people": people,
                "due": due and due.astimezone().isoformat(),
                "asked": asked,
            }
            entry |= {name: value for name, value in given.items() if value}
        self._rosters.clear()

    def roster(self, lab: str) -> Roster:
        if lab not in self._rosters:
            self._rosters[lab] = Roster(
                self.labs.get(lab, {}).get("people", self.people)
            )
        return self._rosters[lab]

    def due(self, lab: str) -> datetime | None:
        text = self.labs.get(lab, {}).get("due")
        return datetime.fromisoformat(text) if text else None

    def expected(self, handed_in: list[str]) -> list[str]:
        """The labs that the class was to hand in: those asked for, and those that many did."""
        counts = Counter(filter(None, handed_in))
        common = {
            lab
            for lab, count in counts.items()
            if count > max(counts.values()) / 2
        }
        return sorted(
            common | {lab for lab, entry in self.labs.items() if entry["asked"]}
        )

    def compare(
        self, rows: dict[str, Row], students: dict[str, Student]
    ) -> None:
        """Remark on rows that do not fit the class, and add one for whoever is missing."""
        expected = self.expected([row["lab"] for row in rows.values()])
        with_one = {
            students[name].key
            for name, row in rows.items()
            if row["lab"] in expected
        }
        present: dict[str, set[int | None]] = {
            lab: set() for lab in expected or [""]
        }
        for name, row in rows.items():
            student, lab, remarks = students[name], row["lab"], [row["remarks"]]
            is_astray = student.key not in with_one
            if lab and is_astray:
                remarks.append(
                    f"Perhaps the wrong lab: most handed in {' or '.join(expected)}."
                )
            if (
                self.roster(lab).people
                and self.roster(lab).find(student) is None
            ):
                remarks.append("Not on the roster.")
            row["remarks"] = " ".join(remarks).strip()
            for each in present:
                if each == lab or is_astray:
                    present[each].add(self.roster(each).find(student))
        for lab, places in present.items():
            for place, person in enumerate(self.roster(lab).people):
                if place not in places:
                    name = person["name"]
                    names = (
                        name,
                        f"{name}-{lab}",
                        f"{name}-{lab} (roster {place + 1})",
                    )
                    name = next(
                        (each for each in names if each not in rows), names[-1]
                    )
                    rows[name] = _absent(name, lab, person)


def _absent(name: str, lab: str, person: Row) -> Row:
    return {
        "name": name,
        "lab": lab,
        "score": "0",
        "total": "0",
        "remarks": NOTHING,
        "student": person["name"],
        "student_id": person.get("id", ""),
        "format_version": str(VERSION),
    }
