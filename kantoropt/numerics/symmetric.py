"""Symmetric matrices as vectors with the same inner product, in Clarabel's order."""

import math

import numpy as np

from kantoropt.numerics.arrays import Array


def packing(size: int) -> tuple[Array, Array, Array]:
    """The row, column and factor of each entry of the vector."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def pack(matrix: Array) -> Array:
    rows, columns, factors = packing(len(matrix))
    return matrix[rows, columns] * factors


def unpack(vector: Array) -> Array:
    size = math.isqrt(2 * len(vector))
    rows, columns, factors = packing(size)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = vector / factors
    return matrix


def packed_basis(size: int) -> Array:
    """The symmetric matrices that the entries of a packed vector stand for."""
    rows, columns, factors = packing(size)
    basis, entries = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1 / factors
    return basis


def positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T
