import os
import re
import subprocess
import sys

import numpy as np
import pytest
from support import MPI_ENVIRONMENT, course, find_mpiexec, shared

import labkit as lk

# The real command, many times in one job: starting Python on every rank is most of a run.
MANY_TIMES = """
import sys
from labkit.cli import labkit
for line in sys.argv[1:]:
    labkit(["course", "truss", *line.split("|")], standalone_mode=False)
"""


def official_cases():
    for folder in sorted(shared("course/truss").iterdir()):
        files = [
            f"--inputpath={next(folder.glob('*.gra'))}",
            f"--headerpath={next(folder.glob('*.dat'))}",
        ]
        for answer in sorted(folder.glob("*output*.txt")):
            prefix = answer.name.partition("output")[0]
            a, b = re.findall(r"\d+", (folder / f"{prefix}info.txt").read_text())
            task = (
                ["--taskid=2", f"--endk={a}", f"--p={b}"]
                if "2" in prefix
                else [f"--startk={a}", f"--endk={b}"]
            )
            yield [*files, *task, f"--verbose={int('verbose' in answer.name)}"], answer


def in_any_order(text, flags):
    lines = [sorted(map(int, line.split())) for line in text.splitlines() if line.strip()]
    if "--taskid=2" in flags:
        return (
            lines
            if "--verbose=0" in flags
            else (lines[0], sorted(zip(lines[1::2], lines[2::2], strict=True)))
        )
    if "--verbose=0" in flags:
        return text.split()
    answers, rest = [], iter(lines)
    for flag in rest:
        answers.append(sorted(next(rest) for _ in range(next(rest)[0])) if flag == [1] else flag)
    return answers


@pytest.mark.parametrize(
    "ranks, threads",
    [
        pytest.param(1, 1, marks=pytest.mark.slow),
        (2, 1),
        pytest.param(3, 1, marks=pytest.mark.slow),
        pytest.param(4, 1, marks=pytest.mark.slow),
        (2, 2),
    ],
)
def test_every_official_case(tmp_path, ranks, threads):
    cases = list(official_cases())
    lines = [
        "|".join([*flags, f"--outputpath={tmp_path / str(i)}"])
        for i, (flags, _) in enumerate(cases)
    ]
    env = os.environ | MPI_ENVIRONMENT | {"OMP_NUM_THREADS": str(threads)}
    subprocess.run(
        [find_mpiexec(), "-n", str(ranks), sys.executable, "-c", MANY_TIMES, *lines],
        env=env,
        check=True,
    )
    assert len(cases) == 10
    for i, (flags, answer) in enumerate(cases):
        ours = (tmp_path / str(i)).read_text()
        assert in_any_order(ours, flags) == in_any_order(answer.read_text(), flags), answer


@pytest.fixture
def files(tmp_path):
    """A triangle, an edge and a lone vertex."""
    lk.save(lk.Graph.from_edges([0, 1, 2, 3], [1, 2, 0, 4], n=6), tmp_path / "g.gra")
    return [
        f"--{flag}path={tmp_path / name}"
        for flag, name in (("input", "g.gra"), ("header", "g.dat"), ("output", "out"))
    ]


@pytest.mark.parametrize(
    "flags, text",
    [
        (["--startk=0", "--endk=2", "--verbose=1"], "1\n2\n0 1 2\n3 4\n1\n1\n0 1 2\n0\n"),
        (["--taskid=2", "--endk=1", "--p=2"], "0\n"),
    ],
)
def test_alone_with_k_0_and_with_no_influencer(tmp_path, files, flags, text):
    assert course(0, "truss", *files, *flags).returncode == 0
    assert (tmp_path / "out").read_text() == text


@pytest.mark.parametrize(
    "damage, message", [("cut", "cut short"), ("edit", "only one of its ends")]
)
def test_a_damaged_file(tmp_path, files, damage, message):
    words = np.fromfile(tmp_path / "g.gra", "<u4")
    words[5] += damage == "edit"
    words[: -1 if damage == "cut" else None].tofile(tmp_path / "g.gra")
    done = course(2, "truss", *files, "--endk=1")
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and message in done.stderr
    assert not (tmp_path / "out").exists()


def test_writing_gra_gives_the_courses_bytes(tmp_path):
    official = shared("course/truss/a2-test4")
    graph = lk.load(official / "test-input-4.gra")
    lk.save(graph, tmp_path / "g.gra")
    assert (tmp_path / "g.dat").read_bytes() == (official / "test-header-4.dat").read_bytes()
    assert lk.load(tmp_path / "g.gra").edges().tolist() == graph.edges().tolist()
