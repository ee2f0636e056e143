"""The LIBSVM format, ``label index:value ...``: scikit-learn's parser, with errors that help."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file

from experiments.datasets import _text
from experiments.datasets._types import DataError

# Above any set in the LIBSVM collection. One vector of this length takes 800 MB in float64.
_MAX_INDEX = 100_000_000


def read(*paths: Path) -> list[tuple[Any, np.ndarray]]:
    """The features and labels of each file, with the same columns in all of them.

    Indices count from 1, unless one of the files uses the index 0.
    """
    tables = [_parse(path) for path in paths]
    first = min(1, *(features.indices.min() for features, _ in tables))
    width = max(features.shape[1] for features, _ in tables) - first
    return [(_columns(features, first, width), labels) for features, labels in tables]


def _columns(features: Any, first: int, width: int) -> scipy.sparse.csr_array:
    parts = features.data, features.indices - first, features.indptr
    # Unlike `csr_array`, `csr_matrix` narrows indices to int32, which scikit-learn's solvers need.
    return scipy.sparse.csr_array(scipy.sparse.csr_matrix(parts, (features.shape[0], width)))


def _parse(path: Path) -> tuple[Any, np.ndarray]:
    """One file, with each value in the column of its index."""
    text = _text.read_text(path)
    try:
        features, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise DataError(f"{path}: {_first_fault(text)}") from error
    finite = np.isfinite(features.data).all() and np.isfinite(labels).all()
    if not finite or features.shape[1] > _MAX_INDEX + 1:
        raise DataError(f"{path}: {_first_fault(text)}")
    if len(labels) == 0:
        raise DataError(f"{path}: the file is empty: it has no examples")
    if features.nnz == 0:
        raise DataError(f"{path}: no line has an index:value pair, so this is not a LIBSVM file")
    return features, labels


def _first_fault(text: str) -> str:
    """Says where and why a file was refused, which the parser does not."""
    if "\0" in text:
        return "this is a binary file, not LIBSVM text"
    for number, line in enumerate(io.StringIO(text), start=1):
        fields = line.partition("#")[0].split()
        if fields and (fault := _line_fault(*fields)):
            return f"line {number}: {fault}"
    return "not in LIBSVM format (label index:value ...)"


def _line_fault(label: str, *pairs: str) -> str | None:
    if ":" not in "".join((label, *pairs)) and (pairs or "," in label or ";" in label):
        return "looks like CSV or plain text, not LIBSVM (label index:value ...)"
    if not _is_finite(label):
        return f"the label {label[:40]!r} is not a finite number"
    previous = -1
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            continue
        if not (colon and index.isascii() and index.isdigit()):
            return f"expected index:value, found {pair[:40]!r}"
        if float(index) > _MAX_INDEX:
            return f"the feature index {index[:40]} is above the limit of {_MAX_INDEX:,}"
        if int(index) <= previous:
            return f"feature indices must increase, but {index} follows {previous}"
        if not _is_finite(value):
            return f"the value {value[:40]!r} of feature {index} is not a finite number"
        previous = int(index)
    return None


def _is_finite(number: str) -> bool:
    try:
        return math.isfinite(float(number.encode()))
    except ValueError:
        return False
