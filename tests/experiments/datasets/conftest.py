import pytest

from experiments import datasets
from experiments.datasets import _sources


@pytest.fixture(autouse=True)
def no_real_addresses(monkeypatch):
    """Takes away every address, so that a test can download only from a server of its own."""
    for name, source in _sources.SOURCES.items():
        monkeypatch.setitem(_sources.SOURCES, name, source._replace(url=None))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The cache of a user who has downloaded nothing."""
    monkeypatch.setattr(_sources, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def folder(tmp_path, monkeypatch, cache):
    """An empty ADGD_DATA_DIR."""
    monkeypatch.setenv("ADGD_DATA_DIR", str(tmp_path / "data"))
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def refusal():
    """Calls a reader that must fail, and gives its one-line message."""

    def call(reader, *args):
        with pytest.raises(datasets.DataError) as caught:
            reader(*args)
        (line,) = str(caught.value).splitlines()
        return line

    return call
