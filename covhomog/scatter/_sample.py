"""The sample mean and covariance matrix."""

from collections.abc import Hashable

import numpy as np

from covhomog._data.moments import group_moments
from covhomog._utils.docstrings import with_shared_text
from covhomog._utils.notes import Notes
from covhomog._utils.options import check_count, check_memory
from covhomog._utils.typing import Floats
from covhomog._utils.words import count
from covhomog.scatter._base import BaseScatter


@with_shared_text
class SampleCovariance(BaseScatter):
    """The sample covariance matrix, with scikit-learn's covariance interface.

    scikit-learn's ``EmpiricalCovariance`` divides by n. This divides by n - 1 by default, as
    the theory of the classical tests does.

    Parameters
    ----------
    ddof : int, default=1
        The divisor is ``n_samples - ddof``.

    Attributes
    ----------
    {scatter attributes}

    See Also
    --------
    TBiweightS : An estimator that withstands outliers.

    Examples
    --------
    >>> from covhomog import SampleCovariance
    >>> SampleCovariance().fit([[0, 0], [1, 2], [2, 1]]).covariance_
    array([[1. , 0.5],
           [0.5, 1. ]])
    """

    def __init__(self, *, ddof: int = 1) -> None:
        self.ddof = ddof

    def _estimate(self, rows: Floats, features: list[Hashable], notes: Notes) -> None:
        check_count("ddof", self.ddof, 0)
        if len(rows) <= self.ddof:
            raise ValueError(
                f"X has {count(len(rows), 'row')} (n_samples={len(rows)}), but SampleCovariance "
                f"with ddof={self.ddof} needs at least {self.ddof + 1}. Pass more rows."
            )
        p = len(features)
        check_memory(4 * p**2, f"A covariance matrix of {p:,} features", "Use fewer features.")
        moments = group_moments(rows, np.zeros(len(rows), dtype=np.intp), 1)
        self.location_ = moments.origins[0] + moments.offsets[0]
        self.covariance_ = moments.products[0] / (len(rows) - self.ddof)
