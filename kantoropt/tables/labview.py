"""LabVIEW's measurement files: segments of rows, each below a block of settings."""

import re

from kantoropt.errors import InputError
from kantoropt.tables.names import known_unit
from kantoropt.tables.sheet import Sheet
from kantoropt.tables.text_sheet import text_sheet

_END = "***End_of_Header***"
_SPECIAL = re.compile(r"^\*{3}Start_Special\*{3}.*?^\*{3}End_Special\*{3}", re.DOTALL | re.MULTILINE)
_SETTING = re.compile(r"(?!NaN|Inf|X_Value)[A-Za-z#]|[\s,]*$")


def is_labview(text: str) -> bool:
    return text.startswith("LabVIEW Measurement") and _END in text


def labview_sheet(text: str, name: str, least_columns: int) -> Sheet:
    """The settings look like headers and like rows, so they are made comments, on the same lines."""
    head = text[: text.index(_END)]
    delimiter = "," if re.search(r"^Separator\WComma", head, re.MULTILINE) else "\t"
    lines = _SPECIAL.sub(lambda block: "#" + "\n#" * block[0].count("\n"), text).split("\n")
    units: list[str] = []
    for end in [k for k, line in enumerate(lines) if line.startswith(_END)]:
        lines[end], row = "#", end - 1
        while row >= 0 and lines[row] != "#!" and _SETTING.match(lines[row]):
            if lines[row].startswith("Y_Unit_Label"):
                stated = [cell.strip() for cell in lines[row].rstrip(delimiter).split(delimiter)]
                if units and stated != units:
                    raise InputError(f"{name}, line {row + 1}: the units change here. Split the file.")
                units = stated
            lines[row], row = "#!", row - 1
    if delimiter == "\t" and re.search(r"^Decimal_Separator\t,", head, re.MULTILINE):
        lines = [line if line.startswith("X_Value") else line.replace(",", ".") for line in lines]
    sheet = text_sheet("\n".join(lines), name, least_columns, delimiter)
    sheet.format = "LabVIEW"
    sheet.lines_above += next(k for k, line in enumerate(lines) if not line.startswith("#"))
    for column, unit in enumerate(units[1 : sheet.width], 1):
        if unit and not known_unit(sheet.unit(column)):  # a scaled channel often keeps the label Volts
            sheet.units[column] = known_unit(unit) or unit
    return sheet
