"""The 10,000 test images of MNIST (LeCun, Cortes and Burges), from their gzipped IDX files."""

import gzip
import math
import struct

import numpy as np

from experiments.datasets import _sources, _text
from experiments.datasets._types import DataError

_IMAGES = 10_000
_UNSIGNED_BYTES = 0x800  # An IDX file starts with this plus its number of axes.


def mnist() -> tuple[np.ndarray, np.ndarray]:
    """Images as uint8 of shape (10000, 28, 28), and labels as int32 from 0 to 9.

    Raises:
        DataError: If the files are missing, cannot be downloaded, or are cut short.
    """
    images = _read("mnist-images", (_IMAGES, 28, 28))
    return images, _read("mnist-labels", (_IMAGES,)).astype(np.int32)


def _read(name: str, shape: tuple[int, ...]) -> np.ndarray:
    path = _sources.fetch(name)
    try:
        raw = gzip.decompress(path.read_bytes())
    except _text.READ_ERRORS as error:
        raise _text.unreadable(path, error) from error
    header = struct.pack(f">{1 + len(shape)}I", _UNSIGNED_BYTES + len(shape), *shape)
    if not raw.startswith(header) or len(raw) != len(header) + math.prod(shape):
        raise DataError(f"{path}: not an IDX file of bytes with the shape {shape}")
    return np.frombuffer(raw, np.uint8, offset=len(header)).reshape(shape)
