import gzip

import pytest

import labkit as lk

SNAP = "# Directed graph: toy\n# FromNodeId\tToNodeId\n30\t7\n7\t30\n7\t7\n100\t30\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_snap_files_keep_their_ids_and_direction(tmp_path, pack):
    (tmp_path / "g").write_bytes(pack(SNAP.encode()))
    graph = lk.load(tmp_path / "g")
    assert graph.ids[graph.edges()].tolist() == [[7, 7], [7, 30], [30, 7], [100, 30]]
    assert lk.load(tmp_path / "g", directed=False).edges().tolist() == [[0, 1], [1, 2]]


def test_a_bad_line_is_named(tmp_path):
    (tmp_path / "g.txt").write_text(SNAP + "5\n")
    with pytest.raises(lk.InputError, match="line 7"):
        lk.load(tmp_path / "g.txt")


def test_a_cut_archive_is_refused(tmp_path):
    (tmp_path / "g.gz").write_bytes(gzip.compress(SNAP.encode())[:-9])
    with pytest.raises(lk.InputError, match="g.gz"):
        lk.load(tmp_path / "g.gz")
