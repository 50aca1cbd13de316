import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import labkit as lk

GRAPH = lk.generators.web(500)


@pytest.fixture(scope="module")
def study(cluster):
    return lk.scaling(
        "colorprop",
        lk.generators.web,
        [1, 2, 8],
        sizes=[500, 1000, 4000],
        repeats=3,
        cluster=cluster,
    )


def test_a_sweep_covers_backends_workers_and_sizes(study):
    table = study.table
    assert len(table) == 3 * 7 and table.verified.all() and (table.repeats == 3).all()
    assert table.kind.eq("oversubscribed").equals(table.p > lk.usable_cores())
    serial = table[table.backend == "serial"].set_index("size").seconds
    assert np.allclose(table.speedup, table["size"].map(serial) / table.seconds)
    assert table.seconds.tolist() == [min(point.samples) for point in study.points]


def test_repeats_are_interleaved_after_a_warm_up(monkeypatch):
    monkeypatch.setattr("labkit.studies.trials.MOST_RETRIES", 0)
    calls = []
    mine = lk.Algorithm("mine", lambda g: calls.append(0), lambda g, threads: calls.append(threads))
    study = lk.scaling(mine, GRAPH, [1, 2], repeats=2)
    assert calls == [0, 1, 2] * 3 and study.table.repeats.tolist() == [2] * 3


def test_weak_scaling_grows_the_graph_with_p():
    study = lk.scaling(
        "bfs", lk.generators.grid, [1, 2, 4], "threads", sizes=[100], weak=True, repeats=1
    )
    assert study.weak()[["size", "p"]].values.tolist() == [[100, 1], [200, 2], [400, 4]]


def test_graphs_of_one_name_keep_their_own_serial_times():
    graphs = [lk.generators.web(500, seed=seed) for seed in (1, 2)]
    assert lk.scaling("bfs", graphs, [1], "threads", repeats=1).table.graph.nunique() == 2


def test_a_wrong_answer_in_any_repeat_stops_the_study(monkeypatch):
    monkeypatch.setattr("labkit.studies.trials.MOST_RETRIES", 0)
    calls = []

    def flaky(graph, threads):
        calls.append(threads)
        return lk.ALGORITHMS["bfs"].serial(graph) + (len(calls) == 3)

    with pytest.raises(
        lk.WrongAnswer, match=r"2 threads gave a wrong answer: label\[0\]"
    ) as caught:
        lk.scaling(flaky, GRAPH, [2], serial="bfs")
    assert len(caught.value.study.points) == 2


def test_an_interrupt_keeps_the_finished_points(tmp_path):
    def sizes(n):
        if n > 100:
            raise KeyboardInterrupt
        return lk.generators.grid(n)

    study = lk.scaling("bfs", sizes, [2], "threads", sizes=[100, 200], save=tmp_path / "s.json")
    assert not study.complete and study.table["size"].tolist() == [100, 100]
    assert lk.Study.load(tmp_path / "s.json") == study


def test_a_study_reloads_whole_and_never_replaces_another_file(study, tmp_path):
    path = tmp_path / "study.json"
    study.save(path)
    study.save(path)
    loaded = lk.Study.load(path)
    assert loaded.table.equals(study.table) and loaded.machine["usable_cores"] == lk.usable_cores()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        lk.Study.from_timings({2: 1}, serial=2, cores=2).save(path)
    assert lk.Study.load(path) == study


def test_format_version_1_still_opens():
    study = lk.Study.load(Path(__file__).with_name("study-v1.json"))
    assert study.table[["kind", "speedup"]].values.tolist() == [
        ["measured", 1],
        ["measured", 1.6],
        ["oversubscribed", 1],
        ["projected", 4],
    ]


def test_format_version_2_keeps_its_medians_and_its_serial_times():
    """The file was saved by release 23ec200, and the figures are from that release's table."""
    study = lk.Study.load(Path(__file__).with_name("study-v2.json"))
    released = pd.read_csv(Path(__file__).with_name("study-v2.csv"))
    numbers = ["seconds", "serial", "speedup", "efficiency", "computing"]
    assert np.allclose(study.table[numbers], released[numbers], equal_nan=True)
    assert "Medians" in study.plot().get_supxlabel()


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "not a whole"),
        ("[]", "not a whole"),
        (json.dumps({"format": "labkit-study", "version": 99}), "Upgrade"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(lk.InputError, match=message):
        lk.Study.load(tmp_path / "s.json")


def test_text_stays_text(tmp_path):
    name = r"=cmd() <script> $\bad$ é"
    rows = [{"graph": name, "workers": 2, "seconds": 0.25}]
    study = lk.Study.from_timings(rows, serial=1, cores=2)
    study.to_csv(tmp_path / "s.csv")
    row = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))[-1]
    assert (row["graph"], row["overhead"]) == ("'" + name, "-0.5")
    assert "<script>" not in study._repr_html_()
    study.plot().savefig(tmp_path / "s.png")


def test_joined_studies_keep_their_own_serial_times(tmp_path):
    def timed(serial, steps):
        rows = [{"backend": "serial", "workers": 1, "size": 1, "seconds": serial}]
        rows += [{"backend": "serial", "workers": 1, "size": 2, "seconds": 2 * serial}]
        rows += [{"backend": "threads", "workers": 2, "size": 2, "seconds": 2.0}]
        study = lk.Study.from_timings(rows, cores=2)
        study.about["options"] = {"steps": steps, "tol": "0"}
        return study

    (timed(1.0, "5") + timed(2.0, "9")).save(tmp_path / "joined.json")
    joined = lk.Study.load(tmp_path / "joined.json").reprice("ethernet")
    assert joined.about["options"] == {"tol": "0"}
    assert joined.weak().weak_efficiency.tolist() == [0.5, 1.0]
    assert joined.select(label="steps=9").table.serial.tolist() == [4.0, 4.0]
    three = timed(1.5, "7") + joined
    assert three.table.query("backend == 'threads'").speedup.tolist() == [1.5, 1.0, 2.0]


@pytest.mark.parametrize(
    "backends, projected", [("serial", {"mpi"}), ("threads", {"threads", "mpi"})]
)
def test_a_list_to_project_always_adds_virtual_ranks(backends, projected):
    how = {"project": [4], "network": "ethernet", "repeats": 1}
    table = lk.scaling("colorprop", lk.load("karate"), [1], backends, **how).table
    assert set(table.backend[table.kind == "projected"]) == projected


def test_relative_speedup_is_against_one_worker(cluster):
    def edges(comm, part):
        return comm.allreduce(len(part.neighbors))

    study = lk.scaling(
        edges, lk.load("karate"), [2], serial="one worker", repeats=1, cluster=cluster
    )
    assert study.table.backend.tolist() == ["serial", "mpi"] and "Relative speedup" in study.caption


def test_relative_speedup_on_one_worker_is_exactly_one():
    def total(n, threads):
        return sum(range(n))

    study = lk.scaling(total, 1000, [1], "threads", serial="one worker", repeats=3)
    assert study.table.speedup.tolist() == [1, 1]
    speedup, time = study.plot("speedup", "time").axes
    assert speedup.get_ylabel() == "relative speedup"
    assert "one worker" in time.get_legend_handles_labels()[1]
