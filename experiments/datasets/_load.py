"""Turns a name or a path into a table of examples."""

import os
from pathlib import Path

from experiments.datasets import _bundled, _libsvm, _sources
from experiments.datasets._types import DataError, Dataset

_NOT_TABLES = ("cifar10", "mnist-images", "mnist-labels", "movielens", "shakespeare")
_SUBSETS = {
    "covtype100k": "a subset of covtype's 581,012 rows",
    "rcv1_small": "a subset of RCV1's rows",
}

#: Every name that :func:`load` takes.
NAMES = (*_bundled.NAMES, *(name for name in _sources.SOURCES if name not in _NOT_TABLES))


def load(name_or_path: str | os.PathLike[str]) -> Dataset:
    """Reads one of ``NAMES``, or a LIBSVM file.

    A string in ``NAMES`` is always the named set: write ``./a1a`` for a file of that name.
    ``covtype`` falls back on ``covtype100k`` where only that subset is on this machine.

    Raises:
        DataError: If the data are missing, cannot be downloaded, or are malformed.

    Examples:
        >>> load("breast_cancer").features.shape
        (569, 30)
    """
    if not isinstance(name_or_path, str) or name_or_path not in NAMES:
        path = Path(os.path.expanduser(name_or_path))
        if not os.path.exists(path):
            raise DataError(f"{path}: no such file or data set; the sets are {', '.join(NAMES)}")
        return _read_files(path)[0]
    name = name_or_path
    if name in _bundled.NAMES:
        return _bundled.load(name)
    if name == "covtype" and not _sources.find(name) and _sources.find("covtype100k"):
        name = "covtype100k"
    (dataset,) = _read_files(_sources.fetch(name))
    note = f"{_SUBSETS[name]}, {dataset.note}" if name in _SUBSETS else dataset.note
    return dataset._replace(name=name, note=note)


def load_pair(
    train: str | os.PathLike[str], test: str | os.PathLike[str]
) -> tuple[Dataset, Dataset]:
    """Reads two LIBSVM files into the same columns, whichever features either one lacks."""
    first, second = _read_files(*(Path(os.path.expanduser(path)) for path in (train, test)))
    return first, second


def is_local(name: str) -> bool:
    """Whether one of ``NAMES``, or a set such as ``"cifar10"``, can be read with no download."""
    if name in _bundled.NAMES:
        return True
    if name not in _sources.SOURCES:
        raise DataError(f"{name}: no such data set; the sets are {', '.join(NAMES + _NOT_TABLES)}")
    return _sources.find(name) is not None or (name == "covtype" and is_local("covtype100k"))


def _read_files(*paths: Path) -> list[Dataset]:
    return [
        Dataset(path.name, features, labels, f"from the file {path.name}")
        for path, (features, labels) in zip(paths, _libsvm.read(*paths), strict=True)
    ]
