"""After an upgrade, a failure here names what has gone. The other tests show what it did."""

import ast
import re
import subprocess
import sys

import pytest
from support import ROOT

from labkit.compat import cloudpickle, ipyparallel, ipython, numba, numba_decorators
from labkit.compat.names import MissingName, PrivateName, listed_in

FILES = (numba, numba_decorators, cloudpickle, ipyparallel, ipython)
NAMES = {name.path: name for file in FILES for name in listed_in(vars(file))}


@pytest.mark.parametrize("path", NAMES)
def test_the_library_has_this_name(path):
    assert NAMES[path].exists(), NAMES[path].complaint()


def test_a_missing_name_says_what_needs_it_and_what_to_do():
    with pytest.raises(MissingName, match=r"numba [\d.]+ has no numba:gone.* for luck.*compat/"):
        PrivateName("numba:gone", "luck").get()


def test_no_other_file_reaches_into_those_libraries():
    insides = re.compile(r"numba\.(core|np|parfors|_)|cloudpickle\.cloudpickle")
    own_or_documented = {"_make", "_replace", "_asdict", "_fields", "_getframe", "_current_frames"}
    sources = {file: ast.parse(file.read_text()) for file in (ROOT / "labkit").rglob("*.py")}
    for tree in sources.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                own_or_documented.add(node.name)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls"):
                own_or_documented.add(node.attr)
    found = []
    for file, tree in sources.items():
        for node in ast.walk(tree) if file.parent.name != "compat" else ():
            if isinstance(node, ast.ImportFrom):
                found += [n.name for n in node.names if insides.match(f"{node.module}.{n.name}")]
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                found += {node.attr} - own_or_documented
    assert found == []


WITHOUT_A_NAME = """
import numba, numba.core.lowering, numba.parfors.parfor_lowering, numpy as np
{removal}
import labkit as lk
from labkit.cli import doctor

@numba.njit(parallel=True)
def count(n, threads):
    total = np.zeros(1, np.int64)
    for i in numba.prange(n):
        lk.atomic_add(total, 0, 1)
    return total[0]

assert lk.run("colorprop", lk.load("karate")).verify()
print(doctor.private_names().fact)
try:
    print("value", {feature})
except Exception as error:
    print("refused:", error)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "removal, feature, lost, outcome",
    [
        (
            "del numba._helperlib.rnd_get_np_state_ptr",
            "count(10, 1)",
            "virtual ranks that draw random numbers",
            "value 10",
        ),
        (
            "del numba.parfors.parfor_lowering.hoist",
            "count(10, 1)",
            "atomics in compiled code",
            "has no numba.parfors.parfor_lowering:hoist",
        ),
        (
            "del numba.core.dispatcher.Dispatcher._reduce_states",
            "lk.run(count, 10, timeout=60)",
            "sending your compiled functions to another process",
            "has no numba.core.dispatcher:Dispatcher._reduce_states",
        ),
        (
            "del numba.core.caching.Cache._index_key",
            "lk.run('bfs', lk.load('karate')).verify()",
            "keeping compiled kernels on disk",
            "value True",
        ),
    ],
)
def test_without_a_name_only_its_feature_fails(tmp_path, removal, feature, lost, outcome):
    (tmp_path / "a.py").write_text(WITHOUT_A_NAME.format(removal=removal, feature=feature))
    done = subprocess.run([sys.executable, tmp_path / "a.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"these features are lost: {lost}\n" in done.stdout and outcome in done.stdout
