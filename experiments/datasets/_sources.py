"""Where named files are found: the data folder, else the cache, else a checked download."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import pooch

from experiments.datasets._types import DataError

_TIMEOUT_SECONDS = 30


class Source(NamedTuple):
    """A published file.

    Attributes:
        names: What it may be called in the data folder. The last is its name in the cache.
        url: Where it is published, if it can be downloaded.
        checksum: Its hash, in pooch's form ``algorithm:digest``.
    """

    names: tuple[str, ...]
    url: str | None = None
    checksum: str | None = None


def _libsvm(*names: str, checksum: str) -> Source:
    folder = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
    return Source(names, folder + names[-1], checksum)


def _mnist(name: str, checksum: str) -> Source:
    folder = "https://ossci-datasets.s3.amazonaws.com/mnist/"
    return Source((f"mnist/{name}", name), folder + name, checksum)


SOURCES = {
    "a1a": _libsvm(
        "a1a", checksum="sha256:eb54c45f1bdb51286f803dd092eb8202b44637a858fc6c4e533a2d64a0d94b4e"
    ),
    "a9a": _libsvm(
        "a9a", checksum="sha256:f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906"
    ),
    "australian": Source(("australian",)),
    "colon-cancer": Source(("colon-cancer.bz2", "colon-cancer")),
    "covtype": _libsvm(
        "covtype",
        "covtype.libsvm.binary",
        "covtype.libsvm.binary.bz2",
        checksum="md5:0d3439b314ce13e2f8b903b12bb3ea20",
    ),
    "covtype100k": Source(("covtype100k", "covtype100k.bz2")),
    "german.numer": Source(("german.numer",)),
    "heart_scale": Source(("heart_scale",)),
    "housing": Source(("housing",)),
    "mushrooms": _libsvm(
        "mushrooms",
        checksum="sha256:f39a4eb628dc61a7d43760815b061c9e497aa728ce1ad8bde57a09ef6043b538",
    ),
    "phishing": Source(("phishing",)),
    "rcv1_small": Source(("rcv1_small",)),
    "sonar": Source(("sonar",)),
    "splice": Source(("splice",)),
    "svmguide3": Source(("svmguide3",)),
    "w8a": _libsvm(
        "w8a", checksum="sha256:6a9fa8fd5f524303240a5db07d4b3d4a51e8b7b4b20a914105d8e3e8c81640f2"
    ),
    "movielens": Source(
        ("ml-100k/u.data", "ml-100k.zip"),
        "https://files.grouplens.org/datasets/movielens/ml-100k.zip",
        "sha256:50d2a982c66986937beb9ffb3aa76efe955bf3d5c6b761f4e3a7cd717c6a3229",
    ),
    "cifar10": Source(
        ("cifar-10-batches-bin", "cifar-10-binary.tar.gz"),
        "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
        "sha256:c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
    ),
    "mnist-images": _mnist("t10k-images-idx3-ubyte.gz", "md5:9fb629c4189551a2d022fa330f9573f3"),
    "mnist-labels": _mnist("t10k-labels-idx1-ubyte.gz", "md5:ec29112dd5afa0611ce80d1b7f02629c"),
    "shakespeare": Source(
        ("tinyshakespeare.txt",),
        "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt",
        "sha256:86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed",
    ),
}


def data_folder() -> Path | None:
    """The folder that ``ADGD_DATA_DIR`` names, if it is set."""
    folder = os.environ.get("ADGD_DATA_DIR")
    return Path(folder).expanduser() if folder else None


def cache_folder() -> Path:
    """The folder that downloads go to."""
    return pooch.os_cache("adgd-jax")


def find(name: str) -> Path | None:
    """The named file if it is on this machine. A cached one counts only if it is intact."""
    source = SOURCES[name]
    if folder := data_folder():
        for path in (folder / file for file in source.names):
            if os.path.exists(path):
                return path
    cached = cache_folder() / source.names[-1]
    if source.checksum and os.path.isfile(cached):
        algorithm, digest = source.checksum.split(":")
        if pooch.file_hash(str(cached), algorithm) == digest:
            return cached
    return None


def fetch(name: str) -> Path:
    """The named file, downloaded if need be. A failed download leaves nothing in the cache."""
    if path := find(name):
        return path
    source = SOURCES[name]
    file = source.names[-1]
    folder = data_folder()
    place = f"{folder} (ADGD_DATA_DIR)" if folder else "a folder and set ADGD_DATA_DIR to it"
    if source.url is None:
        raise DataError(f"{name} has no checked download: put the LIBSVM file {file} in {place}")
    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=_TIMEOUT_SECONDS)
    try:
        return Path(
            pooch.retrieve(source.url, source.checksum, file, cache_folder(), downloader=downloader)
        )
    except (OSError, ValueError) as error:  # The errors of `requests` are OSErrors.
        cause = type(error).__name__ if isinstance(error, OSError) else "wrong checksum"
        if (response := getattr(error, "response", None)) is not None:
            response.close()  # pooch leaves the connection open.
            cause = f"HTTP status {response.status_code}"
        raise DataError(
            f"could not download {source.url} ({cause}): put {file} in {place}"
        ) from error
