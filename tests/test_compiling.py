import os
import subprocess
import sys

import pytest

from labkit.files import cache_folder

USER = """\
import helper
import package.inner
from helper import imported
from labkit import kernel

@kernel
def f():
    return helper.direct(), imported(), package.inner.g(), helper.LIMIT, helper.TABLE[0]
"""
HELPER = """\
import numpy as np
from numba import njit
from deep import deep

LIMIT, TABLE = {}, np.array([{}])
direct = njit(lambda: {})

@njit
def imported():
    return deep()
"""
RETURNS = "from numba import njit\n@njit\ndef {}(): return {}\n"


def write_helpers(folder, direct, deep, inner, limit, entry):
    (folder / "package").mkdir(exist_ok=True)
    (folder / "helper.py").write_text(HELPER.format(limit, entry, direct))
    (folder / "deep.py").write_text(RETURNS.format("deep", deep))
    (folder / "package" / "inner.py").write_text(RETURNS.format("g", inner))


def python(folder, code, **variables):
    env = os.environ | {"LABKIT_CACHE": str(folder / "cache")} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_the_cache_notices_an_edit_in_any_helper(tmp_path):
    (tmp_path / "user.py").write_text(USER)
    write_helpers(tmp_path, 0, 0, 0, 0, 0)
    report = "print(*user.f(), 'compiled' if user.f.stats.cache_misses else 'loaded')"
    assert python(tmp_path, f"import user; {report}") == ["0 0 0 0 0 compiled"]
    edits = f"""
import importlib, pathlib, runpy, user, helper, deep, package.inner
write_helpers = runpy.run_path({__file__!r})["write_helpers"]
{report}
for edited in range(1, 6):
    write_helpers(pathlib.Path(), *[1] * edited, *[0] * (5 - edited))
    for module in (deep, package.inner, helper, user):
        importlib.reload(module)
    {report}
"""
    assert python(tmp_path, edits) == [
        "0 0 0 0 0 loaded",
        "1 0 0 0 0 compiled",
        "1 1 0 0 0 compiled",
        "1 1 1 0 0 compiled",
        "1 1 1 1 0 compiled",
        "1 1 1 1 1 compiled",
    ]
    write_helpers(tmp_path, 1, 2, 1, 1, 1)
    assert python(tmp_path, f"import user; {report}") == ["1 2 1 1 1 compiled"]


@pytest.mark.slow
def test_two_cached_versions_do_not_mix_in_one_process(tmp_path):
    (tmp_path / "user.py").write_text(
        "import deep, labkit\n@labkit.kernel\ndef f(): return deep.g()"
    )

    def versions(*numbers):
        code = f"""
import importlib, pathlib
for number in {numbers}:
    pathlib.Path("deep.py").write_text({RETURNS!r}.format("g", number))
    importlib.invalidate_caches()
    import deep, user
    importlib.reload(deep), importlib.reload(user)
    print(user.f())
"""
        return python(tmp_path, code)

    assert versions(1) + versions(2) + versions(1, 2) == ["1", "2", "1", "2"]


def test_every_algorithm_runs_as_plain_python(tmp_path):
    code = """
import labkit as lk
graph = lk.generators.rmat(6)
graph.colors = graph.ids % 3
options = {"centrality": {"k": 3}, "groups": {"k": 3}, "influencers": {"k": 3, "min_groups": 1}}
for name in lk.ALGORITHMS:
    for backend, workers in [("serial", 1), ("threads", 2)]:
        lk.run(name, graph, backend, workers, **options.get(name, {})).verify()
        print(name)
"""
    assert len(python(tmp_path, code, NUMBA_DISABLE_JIT="1")) == 18


def test_an_unwritable_cache_falls_back(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("LABKIT_CACHE", str(tmp_path / "file" / "below"))
    folder = cache_folder("kernels")
    assert os.access(folder, os.W_OK) and tmp_path not in folder.parents


def test_of_several_processes_only_one_compiles(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from labkit.compiling import kernel\n@kernel\ndef f(x): return x + 1\n"
        "assert f(1) == 2\nprint(sum(f.stats.cache_misses.values()))\n"
    )
    env = os.environ | {"LABKIT_CACHE": str(tmp_path / "cache")}
    racers = [
        subprocess.Popen([sys.executable, script], env=env, stdout=subprocess.PIPE) for _ in "abc"
    ]
    assert sorted(int(racer.communicate()[0]) for racer in racers) == [0, 0, 1]
