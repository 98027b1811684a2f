"""The named arrays in NPZ, MATLAB, HDF5 and TDMS files. None is unpacked before its size is known."""

import contextlib
import functools
import importlib
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.sheet import check_unpacked

_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15
_CHUNK = 2**16
# Version 7.3 stores a table, a string or a date as a few integers that point elsewhere.
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Array]
    unit: str = ""


Variables = dict[str, Variable]  # by their paths, such as trap1/x


def optional(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path.name} needs {module}, which cannot be imported ({error}). Install the extra "
            'kantoropt[files], as in pip install ".[files]" in a clone.'
        ) from None


def _numeric(
    name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any], unit: str = ""
) -> Variables:
    """An array of numbers, or each such field of a table. One number is a setting, and no data."""
    if dtype.names:
        found: Variables = {}
        for field in dtype.names:
            part = functools.partial(lambda field: load()[field], field)
            found |= _numeric(f"{name}/{field}", shape + dtype[field].shape, dtype[field].base, part)
        return found
    return (
        {name: Variable(shape, load, unit)} if dtype.kind in "iuf" and np.prod(shape, dtype=float) > 1 else {}
    )


@contextlib.contextmanager
def npz_variables(path: Path) -> Iterator[Variables]:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path.name, sum(entry.file_size for entry in archive.infolist()))

        def load(entry: str) -> Array:
            with archive.open(entry) as stream:
                return npy.read_array(stream, allow_pickle=False)

        found: Variables = {}
        for entry in (entry for entry in archive.namelist() if entry.endswith(".npy")):
            with archive.open(entry) as stream:
                is_first = npy.read_magic(stream) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
                    stream
                )
            found |= _numeric(entry.removesuffix(".npy"), shape, dtype, functools.partial(load, entry))
        yield found


@contextlib.contextmanager
def matlab_variables(path: Path) -> Iterator[Variables]:
    from scipy.io import loadmat

    def flattened(name: str, value: Any) -> Variables:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return _numeric(name, value.shape, value.dtype, lambda: value)
        is_cells = isinstance(value, list | np.ndarray)
        parts = value.items() if isinstance(value, dict) else enumerate(value, 1) if is_cells else ()
        return {k: v for key, part in parts for k, v in flattened(f"{name}/{key}".lstrip("/"), part).items()}

    _check_matlab_size(path)
    content = loadmat(path, appendmat=False, simplify_cells=True)
    yield flattened("", {name: value for name, value in content.items() if not name.startswith("__")})


def _check_matlab_size(path: Path) -> None:
    """From version 7 each variable is compressed, and SciPy would unpack any amount."""
    size = path.stat().st_size
    check_unpacked(path.name, size)
    with path.open("rb") as stream:
        header = stream.read(_MATLAB_HEADER)
        while header.startswith(b"MATLAB") and len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack("<II" if header.endswith(b"IM") else ">II", tag)
            end, unpacker = stream.tell() + length, zlib.decompressobj()
            while kind == _MATLAB_COMPRESSED and (packed := stream.read(min(_CHUNK, end - stream.tell()))):
                size += len(unpacker.decompress(packed)) - len(packed)
                check_unpacked(path.name, size)
            stream.seek(end)


@contextlib.contextmanager
def hdf5_variables(path: Path) -> Iterator[Variables]:
    h5py = optional("h5py", path)
    found: Variables = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape or name.startswith("#"):
            return
        if node.dtype.names:
            check = functools.partial(check_unpacked, path.name, node.size * node.dtype.itemsize)
            found.update(_numeric(name, node.shape, node.dtype, lambda: check() or node[()]))
        elif (kind := node.attrs.get("MATLAB_class")) is None:
            found.update(_numeric(name, node.shape, node.dtype, lambda: _unpacked(node), _unit(node.attrs)))
        elif _MATLAB_NUMBERS.fullmatch(_text(kind)) and "MATLAB_empty" not in node.attrs:  # stored transposed
            found.update(_numeric(name, node.shape[::-1], node.dtype, lambda: node[()].T))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield found


def _unpacked(dataset: Any) -> Array:
    """By the conventions of netCDF, whose files are HDF5: a fill value is a gap, and the rest are scaled."""
    stored, attributes = dataset[()], dataset.attrs
    values = stored.astype(float)
    for key in ("_FillValue", "missing_value"):
        values[np.isin(stored, attributes.get(key, []))] = np.nan
    values *= np.asarray(attributes.get("scale_factor", 1), float).item()
    values += np.asarray(attributes.get("add_offset", 0), float).item()
    return np.asarray(values)


@contextlib.contextmanager
def tdms_variables(path: Path) -> Iterator[Variables]:
    with optional("nptdms", path).TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            raise InputError(
                f"{path.name} is cut short: its last segment holds fewer values than it declares."
            )
        found: Variables = {}
        for group in file.groups():
            for channel in group.channels():
                name, unit = f"{group.name}/{channel.name}", _unit(channel.properties)
                found |= _numeric(name, (len(channel),), channel.dtype, channel.read_data, unit)
        yield found


def _unit(attributes: Mapping[str, Any]) -> str:
    for key in attributes:
        if key.lower() in ("unit", "units", "unit_string") and (unit := _text(attributes[key])):
            return unit
    return ""


def _text(attribute: Any) -> str:
    """Writers store a text as a string, as bytes, or as an array of one of those."""
    if isinstance(attribute, np.ndarray) and attribute.size == 1:
        attribute = attribute.item()
    if isinstance(attribute, bytes):
        try:
            return attribute.decode().strip()
        except UnicodeDecodeError:  # the micro sign, from Windows
            return attribute.decode("cp1252", errors="replace").strip()
    return attribute.strip() if isinstance(attribute, str) else ""
