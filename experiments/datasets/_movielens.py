"""The MovieLens 100K ratings (Harper and Konstan, GroupLens)."""

import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse

from experiments.datasets import _sources, _text
from experiments.datasets._types import DataError

_MAX_ID = 10_000_000


def movielens() -> scipy.sparse.csr_array:
    """The ratings, 1 to 5, with a row for each user and a column for each film.

    Raises:
        DataError: If the file is missing, cannot be downloaded, or is malformed.
    """
    path = _sources.fetch("movielens")
    ratings: dict[tuple[int, int], float] = {}
    for number, line in enumerate(_read(path).split("\n"), start=1):
        if not (fields := line.replace('"', "").split()):
            continue
        try:
            user, film, rating = _parse(fields)
        except ValueError as error:
            raise DataError(
                f"{path}: line {number}: expected a user, a film, a rating of 1 to 5 and a time, "
                f"between tabs, but found {line[:40]!r}"
            ) from error
        if (user, film) in ratings:
            raise DataError(f"{path}: line {number}: user {user} has already rated film {film}")
        ratings[user, film] = rating
    if not ratings:
        raise DataError(f"{path}: the file is empty: it has no ratings")
    users, films = np.array(list(ratings)).T
    return scipy.sparse.csr_array((list(ratings.values()), (users - 1, films - 1)))


def _read(path: Path) -> str:
    if path.suffix != ".zip":
        return _text.read_text(path)
    try:
        return _text.decode(zipfile.Path(path, "ml-100k/u.data").read_bytes())
    except _text.READ_ERRORS as error:
        raise _text.unreadable(path, error) from error


def _parse(fields: list[str]) -> tuple[int, int, float]:
    user, film, rating, _ = map(float, fields)
    if not (all(n.is_integer() and 1 <= n <= _MAX_ID for n in (user, film)) and 1 <= rating <= 5):
        raise ValueError("out of range")
    return int(user), int(film), rating
