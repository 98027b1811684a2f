"""The arrays that `columns` names in a file of many, put side by side."""

import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.containers import Variable, Variables
from kantoropt.tables.matrix import surface_sheet
from kantoropt.tables.names import known_unit
from kantoropt.tables.sheet import MOST_COLUMNS, ArraySheet, Sheet, check_unpacked

_MOST_LISTED = 40


class _Picker:
    def __init__(self, variables: Variables, name: str, form: str) -> None:
        self.variables, self.name, self.form = variables, name, form
        self.loaded: dict[str, Array] = {}

    def refuse(self, cause: str) -> NoReturn:
        listed = [
            f"{path!r:.80} ({' x '.join(map(str, _shape(found)))})" for path, found in self.variables.items()
        ]
        raise InputError(
            f"{self.name}: {cause}. The arrays found are {', '.join(listed[:_MOST_LISTED])}"
            f"{', ...' * (len(listed) > _MOST_LISTED)}. Choose with columns = [...], by name."
        )

    def find(self, column: str) -> tuple[str, int | None]:
        """The path of an array, and which of its columns is meant, as in `data.2`."""
        part = re.fullmatch(r"(.+)[./](\d{1,9})", column)
        for wanted, index in [(column, None), *([(part[1], int(part[2]) - 1)] if part else [])]:
            ending = f"/{_plain(wanted)}"
            for found in (
                [path for path in self.variables if path == wanted.removeprefix("/")],
                [path for path in self.variables if f"/{_plain(path)}" == ending],
                [path for path in self.variables if f"/{_plain(path)}".endswith(ending)],
                # Lumicks stores a slow channel as pairs of Timestamp and Value.
                [path for path in self.variables if f"/{_plain(path)}".endswith(f"{ending}/value")],
            ):
                if len(found) > 1:
                    self.refuse(f"{len(found)} arrays are called {wanted!r:.60}")
                if found and (index is None or 0 <= index < _width(self.variables[found[0]])):
                    return found[0], index
        return self.refuse(f"there is no array {column!r:.60}")

    def load(self, paths: Sequence[str]) -> None:
        check_unpacked(self.name, 8 * sum(math.prod(self.variables[path].shape) for path in set(paths)))
        self.loaded = {path: np.squeeze(self.variables[path].load()) for path in set(paths)}

    def side_by_side(self, picks: Sequence[tuple[str, int | None]], names: Sequence[str]) -> Sheet:
        columns: list[Array] = []
        labels, groups, units = [], {}, []
        for (path, index), name in zip(picks, names, strict=True):
            if self.loaded[path].ndim > 2 or _width(self.variables[path]) > MOST_COLUMNS:
                self.refuse(f"{path!r:.60} is neither a column nor a few columns")
            parts = _columns(self.loaded[path])
            taken = range(len(parts)) if index is None else [index]
            groups[name.strip()] = list(range(len(columns), len(columns) + len(taken)))
            columns += [parts[k] for k in taken]
            labels += [path if len(parts) == 1 else f"{path}.{k + 1}" for k in taken]
            units += [self.variables[path].unit] * len(taken)
        if len({len(column) for column in columns}) > 1:
            self.refuse("the arrays differ in length")
        return self.named(ArraySheet(np.column_stack(columns), self.name, self.form), labels, groups, units)

    def surface(self, paths: Sequence[str], names: Sequence[str]) -> Sheet | None:
        """Values on a grid, whose coordinates are lines of nodes or of edges, or come from `meshgrid`."""
        *lines, values = (self.loaded[path].astype(float) for path in paths)
        if values.ndim != len(lines):
            return None
        counts = [line.size for line in lines]
        fits, fits_turned = (
            all(line.ndim == 1 for line in lines)
            and {n - m for n, m in zip(counts, shape, strict=True)} in ({0}, {1})
            for shape in (values.shape, values.shape[::-1])
        )
        if all(line.shape == values.shape for line in lines):
            sheet: Sheet = ArraySheet(
                np.column_stack([a.ravel() for a in (*lines, values)]), self.name, self.form
            )
        elif fits or fits_turned:
            sheet = surface_sheet(lines, values if fits else values.T, list(paths), self.name, self.form)
            if fits and fits_turned and len(lines) > 1:
                sheet.warnings.append(
                    f"{self.name}: {paths[-1]} is square, so its first index is put along {paths[0]}. "
                    "If it runs along the other axis, as after meshgrid, save the transpose, or name the "
                    "coordinates' matrices."
                )
        else:
            return None
        groups = {name.strip(): [k] for k, name in enumerate(names)}
        return self.named(sheet, list(paths), groups, [self.variables[path].unit for path in paths])

    def named(self, sheet: Sheet, labels: list[str], groups: dict[str, list[int]], units: list[str]) -> Sheet:
        sheet.headers = [[label.rpartition("/")[2] for label in labels]]
        sheet.paths, sheet.groups = labels, groups
        sheet.units = {k: known_unit(unit) or unit for k, unit in enumerate(units) if unit}
        return sheet


def variables_sheet(variables: Variables, name: str, form: str, columns: list[Any], is_table: bool) -> Sheet:
    """With no names in `columns`, it is the only array, or all arrays if they have one length."""
    if not variables:
        hint = " Its tables and other objects cannot be read: save their columns as arrays."
        raise InputError(f"{name} holds no arrays of numbers.{hint * form.startswith('MATLAB')}")
    picker = _Picker(variables, name, form)
    names = [column for column in columns if isinstance(column, str)]
    if (names and len(names) < len(columns)) or (columns and not names and len(variables) > 1):
        picker.refuse("its arrays have names, and no positions")
    picks = [picker.find(column.strip()) for column in names] or [(path, None) for path in variables]
    paths = [path for path, _ in picks]
    if not names and len(paths) > 1:
        paths.sort(key=lambda path: len(_shape(variables[path])))  # the values come last
        shapes = [_shape(variables[path]) for path in paths]
        is_surface = is_table and list(map(len, shapes)) == [1, 1, 2]
        if not is_surface and (len(set(shapes)) > 1 or len(shapes[0]) > 1):
            picker.refuse("it does not say which arrays to read")
    picker.load(paths)
    if len(paths) == 1 and (not names or (is_table and picks[0][1] is None)):
        array = picker.loaded[paths[0]]
        sheet = ArraySheet(
            array.T if array.ndim == 2 and len(array) <= 3 < array.shape[1] else array, name, form
        )
        sheet.groups = {column.strip(): list(range(sheet.width)) for column in names}
        sheet.paths = [paths[0] if sheet.width == 1 else f"{paths[0]}.{k + 1}" for k in range(sheet.width)]
        unit = known_unit(variables[paths[0]].unit) or variables[paths[0]].unit
        sheet.units = dict.fromkeys(range(sheet.width), unit) if not is_table else {}
        return sheet
    is_whole = is_table and all(index is None for _, index in picks)
    is_columns = len({picker.loaded[path].shape for path in paths}) == 1 == picker.loaded[paths[0]].ndim
    surface = picker.surface(paths, names or paths) if is_whole and not is_columns else None
    return surface or picker.side_by_side(picks, names or [path for path, _ in picks])


def _plain(path: str) -> str:
    """MATLAB writes the path of a field with dots."""
    return path.casefold().replace(".", "/").strip("/")


def _shape(variable: Variable) -> tuple[int, ...]:
    return tuple(count for count in variable.shape if count != 1)


def _width(variable: Variable) -> int:
    return min(_shape(variable)) if len(_shape(variable)) > 1 else 1


def _columns(array: Array) -> Array:
    """Time runs along the longer side."""
    return array[None] if array.ndim == 1 else array if len(array) < array.shape[1] else array.T
