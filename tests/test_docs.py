import re
import runpy
import shlex
import subprocess
import sys

import pytest
from support import ROOT, labkit

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HOMES = [ROOT, ROOT / "labkit"]


def examples(page):
    """The profiles for clusters are executed by tests/sites."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    return [block for block in blocks if not block.startswith("# ipcluster_config")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if examples(page)],  # test_wheel.py runs the README's
    ids=lambda page: page.name,
)
def test_a_pages_examples_run(tmp_path, page):
    (tmp_path / "page.py").write_text("\n".join(examples(page)))
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "✗" not in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["students.md", "instructors.md"])
def test_a_pages_commands_run(tmp_path, name):
    lines = re.findall(r"^    \./lab (.*)", (ROOT / "docs" / name).read_text(), re.MULTILINE)
    for line in lines:
        done = labkit(*shlex.split(line), cwd=tmp_path, env={"LABKIT_SMALL": "1"})
        assert done.returncode == 0, (line, done.stdout + done.stderr)
    assert lines


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / file if file else page).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_files_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    named = re.findall(r"`((?:\w+/)*\w+(?:\.py|/))`", page)
    assert len(named) > 30
    assert [name for name in named if not any((home / name).exists() for home in HOMES)] == []


def test_the_reference_is_up_to_date():
    """If not: python docs/write_reference.py"""
    written = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text() == written
