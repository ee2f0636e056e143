"""A million characters of Shakespeare's plays, as gathered by Karpathy."""

from experiments.datasets import _sources, _text
from experiments.datasets._types import DataError

_CHARACTERS = 1_115_394


def shakespeare() -> str:
    """The text.

    Raises:
        DataError: If the file is missing, cannot be downloaded, or is cut short.
    """
    path = _sources.fetch("shakespeare")
    text = _text.read_text(path)
    if len(text) != _CHARACTERS:
        raise DataError(
            f"{path}: damaged or cut short: {len(text):,} characters, not {_CHARACTERS:,}"
        )
    return text
