"""The CSV table of a sweep, which grows row by row and can be resumed.

Beside it is a journal with a checksum of each row together with its problem. Only a row that the journal
vouches for is used again, so neither a changed problem nor a changed table can leave a false bracket.
"""

import csv
import hashlib
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from kantoropt.api.sweeps.attempt import Row, Unsolved
from kantoropt.api.sweeps.points import Point
from kantoropt.api.sweeps.values import measured
from kantoropt.errors import InputError
from kantoropt.files.atomic import check_destination, replacing

RESULT_COLUMNS = ["status", "value", "lower", "upper"]
_JOURNAL_HEADING = b"kantoropt sweep journal 1\n"
_MOST_BYTES = 50_000_000


class SweepTable:
    """Making one reads the old table, and `start` is the first to write."""

    def __init__(self, path: str, keys: Sequence[str], points: Sequence[Point]) -> None:
        self.path, self.points = check_destination(path), points
        self.journal = check_destination(f"{self.path}.resume")
        self.header = [*keys, *RESULT_COLUMNS]
        self.rows: dict[int, list[str]] = {}
        self._old, self._vouched = _read(self.path), _read(self.journal)
        if self._vouched and not self._vouched.startswith(_JOURNAL_HEADING):
            raise InputError(f"{self.journal} is in the way of the sweep's journal. Choose another --out.")
        checksums = set(self._vouched.split())
        indices = {tuple(map(_as_text, point.values)): index for index, point in enumerate(points)}
        self._drops_rows = False
        for row in _rows_of(self._old, path):
            index = indices.get(tuple(row[:-4]))
            if index is not None and self._checksum(index, row) in checksums:
                self.rows[index] = row
            elif row[-4:] != ["failed", "", "", ""]:
                self._drops_rows = True

    def start(self) -> Path | None:
        """Write the rows that still hold. If the old table had others, return the name of its copy."""
        copy = None
        if self._drops_rows:
            names = (self.path.with_stem(f"{self.path.stem}.old{count}") for count in itertools.count(1))
            copy = next(name for name in names if not name.exists() and not name.is_symlink())
            with replacing(copy) as stream:
                stream.write(self._old)
        checksums = [self._checksum(index, row) + b"\n" for index, row in self.rows.items()]
        with replacing(self.journal) as stream:
            stream.write(b"".join([_JOURNAL_HEADING, *checksums]))
        self.write_in_order()
        return copy

    def add(self, index: int, result: Row | Unsolved) -> None:
        numbers = ["" if math.isnan(x) else repr(x) for x in (result.value, result.lower, result.upper)]
        row = [*map(_as_text, self.points[index].values), result.status, *numbers]
        if result.status != "failed":  # the next run tries that point again
            _append(self.journal, self._checksum(index, row) + b"\n")
        self.rows[index] = row
        _append(self.path, _as_csv([row]))

    def write_in_order(self) -> None:
        with replacing(self.path) as stream:
            stream.write(_as_csv([self.header, *(self.rows[index] for index in sorted(self.rows))]))

    def _checksum(self, index: int, row: list[str]) -> bytes:
        return hashlib.sha256(self.points[index].fingerprint.encode() + _as_csv([row])).hexdigest().encode()


def _as_text(value: str) -> str:
    """A spreadsheet would run a cell such as -x^2 as a formula of its own."""
    return f"'{value}" if value[0] in "=+-@" and not measured(value) else value


def _as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} exists, and is too large to be a sweep's. Choose another --out.")
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _rows_of(content: bytes, name: str) -> list[list[str]]:
    if not content.strip():
        return []
    try:
        header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    except (csv.Error, ValueError):
        header = []
    if header[-4:] != RESULT_COLUMNS:
        raise InputError(
            f"{name} exists, and is not the table of a sweep. Remove it, or choose another --out."
        )
    return [row for row in rows if row]


def _append(path: Path, content: bytes) -> None:
    try:
        with path.open("ab") as stream:
            stream.write(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
