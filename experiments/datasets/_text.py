"""Reads a text file, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from experiments.datasets._types import DataError

# What reading a missing, truncated or corrupt file or archive can raise.
READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unreadable(path: Path, error: Exception) -> DataError:
    """The error to raise for one of ``READ_ERRORS``."""
    cause = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
    return DataError(f"{path}: {' '.join(cause.split())}")


def read_text(path: Path) -> str:
    """The text of a file. Its first bytes, not its name, tell how it is compressed."""
    try:
        raw = path.read_bytes()
        for magic, decompress in _DECOMPRESSORS.items():
            if raw.startswith(magic):
                return decode(decompress(raw))
    except READ_ERRORS as error:
        raise unreadable(path, error) from error
    return decode(raw)


def decode(raw: bytes) -> str:
    """Text with plain newlines and spaces, and no byte-order mark.

    The formats read here are ASCII but for their comments, so no code page is guessed: a byte that
    cannot be decoded is replaced, and is an error only if it stands where a number should.
    """
    text = raw.decode(_encoding(raw), errors="replace").removesuffix("\x1a")
    # A mark can also start a later line, where two files were joined.
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\xa0", " "), ("−", "-")):
        text = text.replace(old, new)
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _ENCODINGS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 without a mark: half of an ASCII character is a zero byte.
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
