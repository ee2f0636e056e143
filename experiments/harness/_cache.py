"""Keeps on disk what does not depend on this library: reference answers and the peers' runs."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np

Arrays = dict[str, np.ndarray]


def cached(folder: Path | None, key: Any, compute: Callable[[], Arrays]) -> Arrays:
    """``compute()``, or what it gave for an equal ``key``. With no folder, nothing is kept."""
    if folder is None:
        return compute()
    path = folder / f"{joblib.hash(key)}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that an interrupted run leaves no broken entry.
        partial = path.with_suffix(f".{os.getpid()}.partial.npz")
        np.savez(partial, allow_pickle=False, **compute())
        partial.replace(path)
    with np.load(path) as arrays:
        return dict(arrays)
