import bz2
import hashlib
import http.server
import threading

import numpy as np
import pytest

from experiments import datasets
from experiments.datasets import _sources

CONTENT = b"1 1:3\n2 2:4\n"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch, folder):
    """A server on loopback that publishes `mushrooms` and `covtype`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = 0, 200, CONTENT
        for name in ("mushrooms", "covtype"):
            source = _sources.SOURCES[name]._replace(
                url=f"http://127.0.0.1:{server.server_port}/{name}",
                checksum=f"sha256:{hashlib.sha256(CONTENT).hexdigest()}",
            )
            monkeypatch.setitem(_sources.SOURCES, name, source)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_set_is_downloaded_once_and_again_if_the_cache_is_damaged(server, cache):
    assert not datasets.is_local("mushrooms")
    for _ in range(2):
        assert datasets.load("mushrooms").features.toarray().tolist() == [[3, 0], [0, 4]]
    assert datasets.is_local("mushrooms")
    assert server.requests == 1
    (cache / "mushrooms").write_bytes(CONTENT[:6])
    assert datasets.load("mushrooms").labels.tolist() == [1, 2]
    assert server.requests == 2


def test_the_data_folder_comes_before_a_download(server, folder):
    (folder / "mushrooms").write_text("7 1:1\n")
    assert datasets.load("mushrooms").labels.tolist() == [7]
    assert server.requests == 0


@pytest.mark.parametrize("fault", ["cut short", "wrong checksum", "not found", "no network"])
def test_a_failed_download_says_what_to_put_where(server, folder, cache, refusal, fault):
    server.body = {"cut short": CONTENT[:6], "wrong checksum": CONTENT[::-1]}.get(fault, CONTENT)
    server.status = 404 if fault == "not found" else 200
    if fault == "no network":
        server.shutdown()
        server.server_close()
    message = refusal(datasets.load, "mushrooms")
    assert f"put mushrooms in {folder}" in message
    assert ("wrong checksum" in message) == (fault == "wrong checksum")
    assert list(cache.iterdir()) == []


def test_a_set_without_a_checksum_must_be_supplied(cache, refusal, monkeypatch):
    monkeypatch.delenv("ADGD_DATA_DIR", raising=False)
    assert "put the LIBSVM file sonar in a folder and set ADGD_DATA_DIR" in refusal(
        datasets.load, "sonar"
    )


def test_covtype_is_the_full_set_if_at_hand_else_the_subset_else_a_download(server, folder):
    subset = folder / "covtype100k.bz2"
    subset.write_bytes(bz2.compress(b"7 1:1\n"))
    data = datasets.load("covtype")
    assert (data.name, data.labels.tolist(), server.requests) == ("covtype100k", [7], 0)
    assert "subset" in data.note
    assert datasets.is_local("covtype")

    subset.rename(folder / "aside")
    assert datasets.load("covtype").labels.tolist() == [1, 2]
    (folder / "aside").rename(subset)
    data = datasets.load("covtype")
    assert (data.name, data.labels.tolist(), server.requests) == ("covtype", [1, 2], 1)
    assert "subset" not in data.note


@pytest.mark.parametrize(
    ("name", "shape", "classes"),
    [("breast_cancer", (569, 30), 2), ("digits", (1797, 64), 2), ("diabetes", (442, 10), 214)],
)
def test_bundled_sets_are_standardised_and_need_no_folder(folder, name, shape, classes):
    data = datasets.load(name)
    assert (data.features.shape, len(np.unique(data.labels))) == (shape, classes)
    np.testing.assert_allclose(data.features.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(data.features.std(axis=0), data.features.any(axis=0))
    assert "bundled" in data.note


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("a1a", (1605, 119)),
        ("a9a", (32_561, 123)),
        ("australian", (690, 14)),
        ("colon-cancer", (62, 2000)),
        ("covtype100k", (100_000, 54)),
        ("german.numer", (1000, 24)),
        ("heart_scale", (270, 13)),
        ("housing", (506, 13)),
        ("mushrooms", (8124, 112)),
        ("phishing", (11_055, 68)),
        ("rcv1_small", (1000, 47_117)),
        ("sonar", (208, 60)),
        ("splice", (3175, 60)),
        ("svmguide3", (1243, 22)),
        ("w8a", (49_749, 300)),
    ],
)
def test_named_sets_have_their_documented_shapes(dataset, name, shape):
    assert dataset(name).features.shape == shape
