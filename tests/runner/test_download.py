"""`palmrun data`, against a server on the loopback address."""

import functools
import hashlib
import http.server
import os
import sys
import threading
from pathlib import Path

import pytest

from palmrun.data.datasets import catalog
from palmrun.runner import cli, download

CONTENT = b"a picture"
LENA, BOAT = catalog.PAPER_FILES["lena"], catalog.PAPER_FILES["boat"]


@pytest.fixture
def fetch(workspace, monkeypatch, capsys):
    digest = hashlib.sha256(CONTENT).hexdigest()
    sources = {
        LENA: catalog.Source(LENA, digest, "o/r", "c0", "표 1/a.png", "its maker", "free"),
        BOAT: catalog.Source(BOAT, digest, "o/r", "c0", "b.png", "another", "free"),
        "x.npz": catalog.Source("x.npz", digest, "", "", "", "a third", "free"),
    }
    monkeypatch.setattr(catalog, "sources", lambda: sources)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path("site/o/r/c0/표 1").mkdir(parents=True)
    for source in ("표 1/a.png", "b.png"):
        Path("site/o/r/c0", source).write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory="site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setattr(download, "PUBLIC", f"http://127.0.0.1:{server.server_port}")
        yield lambda *arguments: (cli.run(["data", *arguments]), *capsys.readouterr())
        server.shutdown()


def test_files_are_fetched_once_with_their_credits(fetch):
    code, out, log = fetch()
    assert (code, log.count("GET")) == (0, 2)
    assert catalog.paper_path("lena").read_bytes() == CONTENT
    assert "Credit: its maker. Terms: free." in out
    assert "no public address" in out
    code, out, log = fetch()
    assert (code, out.count(": present"), log) == (0, 2, "")


@pytest.mark.parametrize(("served_content", "message"), [(b"other", "hash"), (None, "404")])
def test_a_bad_download_is_discarded_and_the_others_continue(fetch, served_content, message):
    served = Path("site/o/r/c0/표 1/a.png")
    if served_content:
        served.write_bytes(served_content)
    else:
        served.unlink()
    code, _, err = fetch()
    assert (code, message in err) == (1, True)
    assert [path.name for path in Path("no-data/images").iterdir()] == ["boat512.png"]


def test_a_file_that_differs_is_kept(fetch):
    Path("no-data/images").mkdir(parents=True)
    Path("no-data", LENA).write_bytes(b"my own scan")
    assert "differs" in fetch("--list")[1]
    assert fetch("lena")[0] == 0
    assert Path("no-data/images/earlier-1-lena512.png").read_bytes() == b"my own scan"
    assert not Path("no-data", BOAT).exists()


def test_every_named_file_has_a_source():
    assert {*catalog.LISTED_FILES.values()} <= catalog.sources().keys()


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
def test_others_can_read_a_download_as_the_umask_allows(fetch, request):
    request.addfinalizer(functools.partial(os.umask, os.umask(0o002)))
    fetch("lena")
    assert catalog.paper_path("lena").stat().st_mode & 0o777 == 0o664
