import gzip
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from support import labkit, shared

import labkit as lk
from labkit.graph.fetching import fetch


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A mirror on loopback. `files` maps a name to its bytes and the length that it announces."""
    files = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path[1:] not in files:
                return self.send_error(404)
            body, length = files[self.path[1:]]
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("LABKIT_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("LABKIT_CACHE", str(tmp_path))
        monkeypatch.delenv("LABKIT_DATA", raising=False)
        yield files
        httpd.shutdown()


def test_a_download_is_checked_kept_and_not_repeated(server):
    labels = gzip.compress(shared("real/email-Eu-core-department-labels.txt").read_bytes())
    edges = shared("real/email-Eu-core.txt.gz").read_bytes()
    server["email-Eu-core.txt.gz"] = edges, len(edges)
    server["email-Eu-core-department-labels.txt.gz"] = labels, len(labels)
    path = fetch("email-Eu-core")
    server.clear()
    graph = lk.load("email-Eu-core")
    assert fetch("email-Eu-core") == path and (graph.m, len(set(graph.colors))) == (25_571, 42)


@pytest.mark.parametrize(
    "served, message",
    [
        (None, r"404.*download https://snap.* and put that in"),
        ((b"half", 999), "Cannot download"),
        ((b"<html>Log in</html>", 19), "discarded"),
        ((b"0 1\n", 4), "2 vertices and 1 edges, and ego-Facebook has 4,039"),
    ],
)
def test_a_bad_download_leaves_nothing(server, tmp_path, served, message):
    server |= {"facebook_combined.txt.gz": served} if served else {}
    with pytest.raises(lk.InputError, match=message):
        fetch("ego-Facebook")
    assert list((tmp_path / "graphs").iterdir()) == []
    with pytest.raises(FileNotFoundError, match="labkit data fetch ego-Facebook"):
        lk.load("ego-Facebook")


def test_a_class_shares_one_folder(monkeypatch):
    monkeypatch.setenv("LABKIT_DATA", str(shared("real")))
    assert (lk.load("email-Enron").m, lk.load("ca-GrQc.txt").n) == (183_831, 5242)
    assert f"here: {shared('real')}" in labkit("data", "list").stdout
    assert labkit("data", "fetch", "ego-Facebook").stdout.endswith("facebook_combined.txt.gz\n")
