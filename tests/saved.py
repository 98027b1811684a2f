"""Editing a saved result."""

import json

import numpy as np


def contents(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def rewrite(path, new_path, change):
    header, arrays = contents(path)
    change(header, arrays)
    np.savez(new_path, **arrays, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    return new_path
