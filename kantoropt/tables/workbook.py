"""A worksheet of an Excel file, read as the text that it would be saved as."""

import contextlib
import warnings
import zipfile
from pathlib import Path
from typing import Any

from kantoropt.errors import InputError
from kantoropt.tables.columns import named_columns
from kantoropt.tables.containers import optional
from kantoropt.tables.sheet import Sheet, check_unpacked
from kantoropt.tables.text_sheet import text_sheet


def workbook_sheet(path: Path, least_columns: int, columns: list[Any]) -> Sheet:
    """A name in `columns` may start with that of its worksheet, as in `Run 2/x` or `Run 2/3`."""
    texts = _texts(path)
    names = [column.strip() for column in columns if isinstance(column, str)]
    titles = [title for title in texts if any(_within(title, name) != name for name in names)]
    if len(titles) > 1:
        raise InputError(f"{path.name}: the columns must all be on one worksheet.")
    found, refusals = {}, []
    for title in titles or texts:
        try:
            sheet = text_sheet(texts[title], path.name, least_columns, "\t")
            for name in names:
                column = _within(title, name)
                position = int(column) if column != name and column.isdecimal() else None
                sheet.groups[name] = named_columns(sheet, [position or column])
            sheet.format, found[title] = f"Excel, worksheet {title!r}", sheet
        except InputError as error:
            refusals.append(f"On the worksheet {title!r:.60}: {error}")
    if len(found) > 1:
        raise InputError(
            f"{path.name} has such numbers on the worksheets {', '.join(map(repr, found))}. Choose with "
            f'columns = [...], as in "{next(iter(found))}/x", or "{next(iter(found))}/2" for a second column.'
        )
    if not found:
        raise InputError(" ".join(refusals[:5]) or f"{path.name} holds no rows of numbers.")
    return next(iter(found.values()))


def _within(title: str, name: str) -> str:
    is_prefixed = name.casefold().startswith((f"{title.casefold()}/", f"{title.casefold()}!"))
    return name[len(title) + 1 :] if is_prefixed else name


def _texts(path: Path) -> dict[str, str]:
    """Each worksheet that is not empty, with a line for each row."""
    openpyxl = optional("openpyxl", path)
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path.name, sum(entry.file_size for entry in archive.infolist()))
    texts, size = {}, 0
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions that it does not know
        with contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            for worksheet in book.worksheets:
                worksheet.reset_dimensions()  # some writers state them wrongly
                rows = []
                for row in worksheet.iter_rows(values_only=True):
                    rows.append("\t".join(map(_cell, row)).rstrip("\t"))
                    size += 8 * (len(row) + 1)
                    check_unpacked(path.name, size)
                tabs = max((row.count("\t") for row in rows), default=0)
                check_unpacked(path.name, 8 * tabs * len(rows))
                if any(rows):
                    texts[worksheet.title] = "\n".join(row + "\t" * (tabs - row.count("\t")) for row in rows)
    return texts


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())
