"""Reads a text file, however it was compressed and encoded."""

import io
import lzma
import zipfile
import zlib
from pathlib import Path

import charset_normalizer
from xopen import xopen

from experiments.datasets._types import DataError

# What reading a missing, truncated or corrupt file or archive can raise.
READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unreadable(path: Path, error: Exception) -> DataError:
    """The error to raise for one of ``READ_ERRORS``."""
    cause = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
    return DataError(f"{path}: {' '.join(cause.split())}")


def read_text(path: Path) -> str:
    """The text of a file, compressed or not, whatever its name."""
    try:
        with xopen(io.BytesIO(path.read_bytes()), "rb", threads=0) as file:
            return decode(file.read())
    except READ_ERRORS as error:
        raise unreadable(path, error) from error


def decode(raw: bytes) -> str:
    """Text with plain newlines, spaces and minus signs."""
    match = charset_normalizer.from_bytes(raw).best()
    if match is None:
        raise ValueError("this is a binary file, not text")
    text = io.StringIO(str(match), newline=None).read()
    return text.replace("\xa0", " ").replace("−", "-")
