"""Check the matrices that a user gives, as summaries or as a covariance structure."""

from typing import Any

import numpy as np

from covhomog._typing import Floats


def read_square(matrix: Any, p: int, name: str) -> Floats:
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("complex numbers are unsupported")
        array = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a full {p} x {p} matrix of numbers ({error}).") from error
    if array.shape != (p, p):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape ({p}, {p}), with one row and "
            f"column for each feature (n_features={p})."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return array


def read_symmetric(matrix: Any, p: int, name: str) -> Floats:
    array = read_square(matrix, p, name)
    if np.abs(array - array.T).max() > 1e-10 * np.abs(array).max():
        raise ValueError(f"{name} is not symmetric. Give entry (i, j) the value of entry (j, i).")
    return array


def read_basis(matrices: Any, p: int) -> Floats:
    """The matrices G_i of a linear structure, of shape (n_parameters, p, p)."""
    if not len(matrices):
        raise ValueError("structure is an empty list. Give at least one matrix.")
    if np.ndim(matrices[0]) == 1 and p > 1:
        raise ValueError("structure must be a list of matrices. For one, write structure=[matrix].")
    basis = np.array([read_symmetric(m, p, f"structure[{i}]") for i, m in enumerate(matrices)])
    flat = basis.reshape(len(basis), -1)
    largest = np.abs(flat).max(axis=1, keepdims=True)
    triangle = np.linalg.qr((flat / np.where(largest > 0, largest, 1)).T).R
    new_part = np.zeros(len(basis))
    new_part[: min(triangle.shape)] = np.abs(np.diagonal(triangle))
    if new_part.min() < 1e-10:
        raise ValueError(
            f"The basis matrices are linearly dependent: structure[{(new_part < 1e-10).argmax()}] "
            "is zero or a combination of those before it, so theta is not identified. Remove it."
        )
    return basis


def read_start(theta0: Any) -> Floats:
    if theta0 is None:
        raise ValueError("A function as structure needs theta0, the parameters to start from.")
    start = np.atleast_1d(np.array(theta0, dtype=float))
    if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
        raise ValueError(f"theta0 must be a flat list of finite numbers, not {theta0!r}.")
    return start
