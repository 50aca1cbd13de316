import os
import subprocess
import sys

from labkit import compiling
from labkit.files import cache_folder


def test_an_edit_to_a_helper_in_another_file_changes_the_cache_key(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "PACKAGE", tmp_path)
    user, helper = tmp_path / "user.py", tmp_path / "helper.py"
    user.write_text("from labkit.helper import f\n")
    keys = set()
    for body in ("1", "2"):
        helper.write_text(f"@kernel\ndef f(): return {body}\n")
        compiling._fingerprint.cache_clear()
        keys.add(compiling._fingerprint(user))
    assert len(keys) == 2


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
