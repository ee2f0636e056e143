"""CIFAR-10 (Krizhevsky, Nair and Hinton), from its official binary files."""

import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.datasets import _sources, _text
from experiments.datasets._types import DataError

_TRAIN_FILES = tuple(f"data_batch_{number}.bin" for number in range(1, 6))
_TEST_FILE = "test_batch.bin"
_IMAGES_PER_FILE = 10_000
_RECORD_BYTES = 1 + 3 * 32 * 32  # A label, then the red, green and blue planes.


class Cifar10(NamedTuple):
    """Images as uint8 arrays of shape (n, 32, 32, 3), and labels as int32 from 0 to 9.

    ``note`` says how much of the training set is here. Print it with any result.
    """

    train_images: np.ndarray
    train_labels: np.ndarray
    test_images: np.ndarray
    test_labels: np.ndarray
    note: str


def cifar10() -> Cifar10:
    """The test batch, and as many of the five training batches as are present.

    Raises:
        DataError: If the files are missing, cannot be downloaded, or are cut short.
    """
    path = _sources.fetch("cifar10")
    files = _read_batches(path)
    present = [name for name in _TRAIN_FILES if name in files]
    if not present or _TEST_FILE not in files:
        missing = _TEST_FILE if present else _TRAIN_FILES[0]
        raise DataError(f"{path}: {missing} is missing: take it from cifar-10-binary.tar.gz")
    train = np.concatenate([_records(path / name, files[name]) for name in present])
    test = _records(path / _TEST_FILE, files[_TEST_FILE])
    note = f"{len(train):,} training and {len(test):,} test images"
    if len(present) < len(_TRAIN_FILES):
        note = f"a subset, {len(present)} of {len(_TRAIN_FILES)} training batches: {note}"
    return Cifar10(*_split(train), *_split(test), note)


def _read_batches(path: Path) -> dict[str, bytes]:
    """The contents of the batch files in a folder or an archive, by name."""
    wanted = (*_TRAIN_FILES, _TEST_FILE)
    try:
        if path.is_dir():
            return {file.name: file.read_bytes() for file in path.iterdir() if file.name in wanted}
        with tarfile.open(path) as archive:
            return {
                name: stream.read()
                for member in archive
                if (name := Path(member.name).name) in wanted
                and (stream := archive.extractfile(member))
            }
    except (*_text.READ_ERRORS, tarfile.TarError) as error:
        raise _text.unreadable(path, error) from error


def _records(path: Path, raw: bytes) -> np.ndarray:
    expected = _IMAGES_PER_FILE * _RECORD_BYTES
    if len(raw) != expected:
        raise DataError(f"{path}: damaged or cut short: {len(raw):,} bytes, not {expected:,}")
    records = np.frombuffer(raw, np.uint8).reshape(-1, _RECORD_BYTES)
    if (label := records[:, 0].max()) > 9:
        raise DataError(f"{path}: not a CIFAR-10 batch: it has the label {label}")
    return records


def _split(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    images = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(images), records[:, 0].astype(np.int32)
