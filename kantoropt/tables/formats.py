"""Which format a file has, by its first bytes, and the sheet that it holds."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.tables import containers
from kantoropt.tables.labview import is_labview, labview_sheet
from kantoropt.tables.matrix import xpm_sheet
from kantoropt.tables.sheet import MOST_MEGABYTES, ArraySheet, Sheet, check_unpacked
from kantoropt.tables.text import decode, read_bytes, read_start
from kantoropt.tables.text_sheet import text_sheet
from kantoropt.tables.variables import variables_sheet
from kantoropt.tables.workbook import workbook_sheet

_HDF5, _HDF5_PLACES = b"\x89HDF\r\n\x1a\n", (0, 512, 1024, 2048)
_XPM = "/* XPM */"
_CONTAINERS = {
    "NPZ": containers.npz_variables,
    "MATLAB": containers.matlab_variables,
    "MATLAB 7.3": containers.hdf5_variables,
    "HDF5": containers.hdf5_variables,
    "TDMS": containers.tdms_variables,
}


def read_sheet(path: Path, least_columns: int, columns: Any = None) -> Sheet:
    """In a file of many arrays or worksheets, `columns` says which to read."""
    form = _binary_format(path)
    if form is None:
        raw = read_bytes(path, MOST_MEGABYTES)
        if raw[:100].lstrip().startswith(_XPM.encode()):  # GROMACS uses NUL as the letter of its 89th level
            raw = raw.replace(b"\0", b"\x7f")
        text = decode(raw, path.name)
        if text[:100].lstrip().startswith(_XPM):
            return xpm_sheet(text, path.name)
        return (labview_sheet if is_labview(text) else text_sheet)(text, path.name, least_columns)
    listed = (
        list(columns) if isinstance(columns, list | tuple | range) else [] if columns is None else [columns]
    )
    try:
        if form == "NPY":
            array = np.load(io.BytesIO(read_bytes(path, MOST_MEGABYTES)), allow_pickle=False)
            check_unpacked(path.name, 8 * array.size)
            return ArraySheet(array, path.name, form)
        if form == "Excel":
            return workbook_sheet(path, least_columns, listed)
        with _CONTAINERS[form](path) as variables:
            return variables_sheet(variables, path.name, form, listed, least_columns > 1)
    except InputError:
        raise
    except Exception as error:  # damage shows in many ways, and each library has errors of its own
        raise InputError(
            f"{path.name} is not a whole {form} file of numbers ({type(error).__name__}: {str(error):.200})."
        ) from None


def _binary_format(path: Path) -> str | None:
    start = read_start(path, _HDF5_PLACES[-1] + len(_HDF5))
    if any(start.startswith(_HDF5, place) for place in _HDF5_PLACES):
        return "MATLAB 7.3" if start.startswith(b"MATLAB") else "HDF5"
    is_version_4 = path.suffix.lower() == ".mat" and start[2:4] == b"\0\0"
    if start.startswith(b"MATLAB 5.0 MAT-file") or is_version_4:
        return "MATLAB"
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            raise InputError(f"{path.name} is not a text file, nor a whole NPZ or Excel file.") from None
        return (
            "Excel"
            if "xl/workbook.xml" in names
            else "NPZ"
            if any(n.endswith(".npy") for n in names)
            else None
        )
    return (
        "NPY"
        if start.startswith(np.lib.format.MAGIC_PREFIX)
        else "TDMS"
        if start.startswith(b"TDSm")
        else None
    )
