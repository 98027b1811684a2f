"""The container of every saved result: a NumPy archive of plain arrays, with a JSON header."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.atomic import replacing
from kantoropt.numerics.arrays import Array

FORMAT = "kantoropt result"
VERSION = 1
FULL_CONTROL = "full"  # the control of a header that names none
_MOST_BYTES = 2e9
# What Python and NumPy raise when an entry is missing, or has the wrong type or shape.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, EOFError, OverflowError, RuntimeError)

Header = dict[str, Any]
Arrays = dict[str, Array]
Result = TypeVar("Result")


def write_archive(path: str | os.PathLike[str], control: str, header: Header, arrays: Arrays) -> None:
    """Write the whole file, or leave the old one. `control` names the reader that it needs."""
    header = {"format": FORMAT, "version": VERSION, "control": control, **header}
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays, header=text)  # type: ignore[arg-type]


def read_archive(
    path: str | os.PathLike[str], readers: Mapping[str, Callable[[Header, Arrays], Result]]
) -> Result:
    """Hand the file to the reader for its control. A reader may trip over damage: that is an InputError."""
    not_a_result = (
        f"{path} is not a whole kantoropt result. Write one with `kantoropt solve FILE --out RESULT`."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {_MOST_BYTES / 1e9:g} GB.")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT or any(array.dtype.kind not in "biuf" for array in arrays.values()):
            raise InputError(not_a_result)
        if header["version"] != VERSION:
            raise InputError(
                f"{path} has format version {header['version']!r:.20}. Upgrade kantoropt to read it."
            )
        control = header.get("control", FULL_CONTROL)
        if control not in readers:
            raise InputError(
                f"{path} holds a result for the control {control!r:.30}. Upgrade kantoropt to read it."
            )
        return readers[control](header, arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it is damaged'}.") from None
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, MemoryError):
        raise InputError(not_a_result) from None


def under(arrays: Arrays, folder: str) -> Arrays:
    """The entries of one folder of the archive, by their names inside it."""
    start = f"{folder}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}


def inside(folder: str, arrays: Arrays) -> Arrays:
    """The inverse of `under`."""
    return {f"{folder}/{name}": array for name, array in arrays.items()}
