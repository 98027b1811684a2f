"""The bytes and the text of a user's file, however it was saved."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from kantoropt.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x89HDF")
_BINARY = re.compile("[\x00-\x08]")


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    with _opened(path) as stream:
        if path.stat().st_size > most_megabytes * 2**20:
            raise InputError(f"{path} is larger than the limit of {most_megabytes} MB.")
        return stream.read()


def read_start(path: Path, count: int) -> bytes:
    with _opened(path) as stream:
        return stream.read(count)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {_why_no_file(path)}")
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _why_no_file(path: Path) -> str:
    if path.is_dir():
        return "this is a folder, not a file."
    if path.exists():
        return "this is not a regular file."
    beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggestion(path.name, beside)
    return f"there is no such file. {hint if hint.startswith('Did') else 'Check the name and the folder.'}"


def decode(raw: bytes, name: str) -> str:
    """The text, with every line ended by a line feed."""
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{name} is damaged {encoding.upper()} text. Save it again as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page
    if raw.startswith(_PACKED) or _BINARY.search(text, 0, 4096):
        raise InputError(f"{name} is not a text file. Unpack it, or export it as text or as .xlsx.")
    if "\r" in text:  # one letter is found many times faster than two
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:512:2], raw[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
