"""The lines of a text, sorted into rows and comments, and cut wherever a new header starts."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.tables.cells import is_missing, is_number

_COMMENT = re.compile(r'"?(?:#(?!N/A|[A-Z/0]+[!?])|[@%&]|//|sep=.$)')  # a spreadsheet's #N/A is no comment
_FILLER = ' \t\xa0\f\v,;|"'
_NO_DIGIT_FIRST = re.compile(r'\n(?![ \t"]*+[-+]?\.?\d)')
_NO_DIGIT_LAST = re.compile(r'\n(?!"?\w[^\n]*+(?<=\d))')  # for rows that start with a label
_LABEL = re.compile(r'"?(?!nan?\b)[a-z]', re.IGNORECASE)
_TRAILING_COMMENT = re.compile(r"\s#\s.*")
_WORD = re.compile(r'[^\s,;|"#%!@]+')
_MANY = 2000  # lines: more than any preamble has


@dataclass(frozen=True)
class Lines:
    """Every dictionary goes by the number of the line, from 1."""

    rows: list[str]
    numbers: Array  # the line of each row
    comments: dict[int, str]
    odd: dict[int, str]  # the rows that may hold no numbers
    empty: dict[int, str]

    def between(self, first: int, end: float) -> "Lines":
        start, stop = np.searchsorted(self.numbers, [first, end])
        parts = (
            {line: text for line, text in part.items() if first <= line < end}
            for part in (self.comments, self.odd, self.empty)
        )
        return Lines(self.rows[start:stop], self.numbers[start:stop], *parts)


def sort_lines(text: str) -> Lines:
    """Only the few lines that do not look like rows of numbers are looked at one by one."""
    text = "\n" + text
    lines = text.split("\n")
    comments, odd, empty, number, position = {}, {}, {}, 0, 0
    spread = lines[len(lines) // 2 :: len(lines) // 20 + 1]
    is_labelled = len(lines) > _MANY and all(_LABEL.match(line) for line in spread)
    for match in (_NO_DIGIT_LAST if is_labelled else _NO_DIGIT_FIRST).finditer(text):
        is_end = match.end() == len(text)  # in a clean file, this spares counting all the lines
        number = len(lines) - 1 if is_end else number + text.count("\n", position, match.end())
        position, line = match.end(), lines[number]
        if not line.strip(_FILLER):
            empty[number] = line
        elif _COMMENT.match(line.strip()):
            ends_a_label = line.lstrip(_FILLER).startswith("@") and line.rstrip().endswith('"')
            comments[number] = line.strip(_FILLER) + '"' * ends_a_label
        else:
            odd[number] = _TRAILING_COMMENT.sub("", line)
    is_row = np.ones(len(lines), bool)
    is_row[[0, *comments, *empty]] = False
    rows = list(itertools.compress(lines, is_row.tobytes()))
    if "#" in text and text.count("#") > sum(comment.count("#") for comment in comments.values()):
        rows = [_TRAILING_COMMENT.sub("", row) if "#" in row else row for row in rows]
    return Lines(rows, np.flatnonzero(is_row), comments, odd, empty)


def sections(lines: Lines) -> list[Lines]:
    """A new section starts where words between the rows rename or reorder what stood above the first."""
    wordy = {line: row for line, row in lines.odd.items() if _is_names(_words(row))}
    data = np.delete(lines.numbers, np.searchsorted(lines.numbers, list(wordy)))
    plain = np.delete(lines.numbers, np.searchsorted(lines.numbers, list(lines.odd)))
    data = data[data >= plain[0]] if 2 * len(plain) > len(data) else data  # settings stand above it
    texts = sorted((lines.comments | wordy).items())
    rows_before = np.searchsorted(data, [line for line, _ in texts])
    starts: list[float] = [0]
    head: set[tuple[str, ...]] = set()
    for count, group in itertools.groupby(zip(rows_before, texts, strict=True), lambda pair: pair[0]):
        run = [entry for _, entry in group]
        names = {_words(text) for _, text in run} - {()}
        if not count:
            head = names
        elif count < len(data) and any(_is_alike(new, old) for new in names - head for old in head):
            starts.append(run[0][0])
            head = names | {old for old in head if not any(_is_alike(new, old) for new in names)}
        elif not any(map(_is_names, head)):
            head |= set(filter(_is_names, names))
    if len(starts) == 1:
        return [lines]
    return [lines.between(int(first), end) for first, end in itertools.pairwise([*starts, np.inf])]


def _words(text: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(text.casefold()))


def _is_names(words: tuple[str, ...]) -> bool:
    return not any(map(is_number, words)) and not all(map(is_missing, words))


def _is_alike(new: tuple[str, ...], old: tuple[str, ...]) -> bool:
    """Names may hold numbers, as `Bead 1` does, but a remark that counts up is no new header."""
    if not (_is_names(new) and _is_names(old)):
        return sorted(new) == sorted(old) or (new[:2] == old[:2] and new[1:2] in (("legend",), ("label",)))
    shared = len(set(new) & set(old))
    return shared > 0 and (len(new) == len(old) or new[0] == old[0] or 2 * shared > len(old))
