"""What the readers return and raise."""

from typing import Any, NamedTuple

import numpy as np


class DataError(Exception):
    """A data set is missing or malformed. The message is one line, fit to show to a user."""


class Dataset(NamedTuple):
    """A table of examples.

    Attributes:
        name: The set's name, or the file's. It names what was read: ``covtype100k`` where that
            stood in for ``covtype``.
        features: A row for each example, in float64: a SciPy CSR array, or a NumPy array for the
            bundled sets.
        labels: A class or a target for each row, as the source gives it.
        note: Where the data came from, and whether they are a subset. Print it with any result.
    """

    name: str
    features: Any
    labels: np.ndarray
    note: str
