"""A robust pooled matrix: a multivariate t fit with a centre for each group."""

import numpy as np

from covhomog._statistics.linalg import squared_distances, whiten
from covhomog._typing import Floats, Ints

_T_DF = 3


def t_weights(squared_radii: Floats, p: int) -> Floats:
    return (_T_DF + p) / (_T_DF + squared_radii)


def t_fit(
    rows: Floats, sizes: Ints, steps: int, weights: Floats | float = 1.0, tolerance: float = 0
) -> tuple[Floats, Floats]:
    """The centres, and the factor that whitens the fitted matrix, after so many reweighting steps.

    The rows are centred and whitened by their pooled matrix, group after group. `weights` says
    how many rows each stands for. A step that would make the matrix singular is not taken, and one
    that moves no row's weight by `tolerance` of itself is the last.
    """
    p, starts = rows.shape[1], np.cumsum(sizes) - sizes
    factor, centred, before = np.eye(p), rows, np.zeros((len(rows), 1))
    for _ in range(steps):
        pull = (weights * t_weights(squared_distances(centred, factor), p))[:, None]
        centres = np.add.reduceat(pull * rows, starts) / np.add.reduceat(pull, starts)
        centred = rows - np.repeat(centres, sizes, axis=0)
        new, log_det = whiten((pull * centred).T @ centred / pull.sum())
        if np.isinf(log_det):
            break
        factor = new
        if np.all(np.abs(pull - before) < tolerance * pull):
            break
        before = pull
    return centres, factor
