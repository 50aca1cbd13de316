"""What the instructor has said about each lab, and who has not handed it in."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from labkit.grading.grades import VERSION, Student
from labkit.grading.roster import Roster
from labkit.grading.spreadsheets import Row

NOTHING = "Handed in nothing."


@dataclass
class Assignment:
    """One lab, as roster.json stores it."""

    people: list[Row]
    due: str = ""  # in ISO format
    asked: bool = False  # for by name, or as most of one download


class Assignments:
    """The labs of one class. `people` is the latest roster.

    Each lab has a roster of its own, since Moodle numbers a class anew for
    each assignment.
    """

    def __init__(self, people: list[Row], labs: dict[str, Assignment]) -> None:
        self.people = people
        self.labs = labs
        self._rosters: dict[str, Roster] = {}

    def note(
        self,
        lab: str,
        people: list[Row] | None,
        due: datetime | None,
        asked: bool,
    ) -> None:
        """Note what is given. The rest stays as an earlier run gave it."""
        self._rosters.clear()
        if people:
            self.people = people
        if not lab:
            return
        assignment = self.labs.setdefault(lab, Assignment(self.people))
        if people:
            assignment.people = people
        if due:
            assignment.due = due.astimezone().isoformat()
        if asked:
            assignment.asked = True

    def roster(self, lab: str) -> Roster:
        if lab not in self._rosters:
            people = self.labs[lab].people if lab in self.labs else self.people
            self._rosters[lab] = Roster(people)
        return self._rosters[lab]

    def due(self, lab: str) -> datetime | None:
        if lab in self.labs and self.labs[lab].due:
            return datetime.fromisoformat(self.labs[lab].due)
        return None

    def expected(self, handed_in: list[str]) -> list[str]:
        """List the labs that were asked for, and those that many handed in."""
        counts = Counter(filter(None, handed_in))
        many = max(counts.values(), default=0) / 2
        common = {lab for lab in counts if counts[lab] > many}
        asked = {lab for lab in self.labs if self.labs[lab].asked}
        return sorted(common | asked)

    def compare(
        self, rows: dict[str, Row], students: dict[str, Student]
    ) -> None:
        """Remark on rows that do not fit the class, and add the absent."""
        expected = self.expected([row["lab"] for row in rows.values()])
        with_expected_lab = {
            students[name].key
            for name, row in rows.items()
            if row["lab"] in expected
        }
        # For each lab, the places on its roster of those who handed it in.
        present: dict[str, set[int | None]] = {
            lab: set() for lab in expected or [""]
        }
        for name, row in rows.items():
            student = students[name]
            has_expected_lab = student.key in with_expected_lab
            if row["lab"] and not has_expected_lab:
                labs = " or ".join(expected)
                remark = f"Perhaps the wrong lab: most handed in {labs}."
                row["remarks"] += f" {remark}"
            roster = self.roster(row["lab"])
            if roster.people and student not in roster:
                row["remarks"] += " Not on the roster."
            row["remarks"] = row["remarks"].strip()
            # A student who handed in only something else is not absent.
            for lab, places in present.items():
                if lab == row["lab"] or not has_expected_lab:
                    places.add(self.roster(lab).find(student))

        for lab, places in present.items():
            for place, person in enumerate(self.roster(lab).people):
                if place not in places:
                    _add_absent(rows, lab, person, place)


def _add_absent(
    rows: dict[str, Row], lab: str, person: Row, place: int
) -> None:
    name = person["name"]
    if name in rows:
        name += f"-{lab}"
    if name in rows:
        name += f" (roster {place + 1})"
    rows[name] = {
        "name": name,
        "lab": lab,
        "score": "0",
        "total": "0",
        "remarks": NOTHING,
        "student": person["name"],
        "student_id": person.get("id", ""),
        "format_version": str(VERSION),
    }
