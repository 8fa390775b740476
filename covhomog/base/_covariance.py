"""The base of the tests about covariance matrices."""

from typing import Any, ClassVar

from covhomog._core.linalg import pool
from covhomog._core.tails import marginal_kappas, mean_kappa
from covhomog._data.grouped import GroupedData
from covhomog._data.relations import doubt_near_dependence
from covhomog._docstrings import with_shared_text
from covhomog._notes import Notes
from covhomog._typing import Floats, Ints
from covhomog.base._test import BaseTest


@with_shared_text
class BaseCovarianceTest(BaseTest):
    """The abstract base of every test about covariance matrices.

    It is public for ``isinstance`` and for typing. Every such test takes these keyword-only
    parameters and sets these attributes.

    Parameters
    ----------
    calibration : str, default="auto"
        How the statistic becomes a p-value. Each test lists its choices.
    n_resamples : int
        {resamples}
    {test parameters}

    Attributes
    ----------
    {test attributes}
    {covariance attributes}

    See Also
    --------
    HomogeneityTest : The recommended test of equal covariance matrices.
    check_homogeneity : A verdict with sizes, pairs and advice.

    Examples
    --------
    >>> from covhomog import BaseCovarianceTest, BoxMTest
    >>> isinstance(BoxMTest(), BaseCovarianceTest)
    True
    """

    _needs_full_rank: ClassVar[bool] = True

    covariances_: Any
    pooled_covariance_: Any

    @property
    def _tests_equal_matrices(self) -> bool:
        """Whether a rejection means that the groups' matrices differ, and only that is tested."""
        return self._needs_groups

    def _inverts_sample_covariance(self) -> bool:
        return True

    def _describe(self, data: GroupedData, notes: Notes) -> None:
        if self._needs_full_rank:
            doubt_near_dependence(data, notes, inverted=self._inverts_sample_covariance())
        if data.has_matrices:
            self._set_covariances(data.covariances, data.dfs)
        self.group_kappas_ = (
            marginal_kappas(data.moments.fourth, data.sizes)
            if data.given_kappas is None
            else data.given_kappas
        )
        self.kappa_ = mean_kappa(self.group_kappas_, data.sizes)

    def _set_covariances(self, covariances: Floats, weights: Floats | Ints) -> None:
        self.covariances_ = covariances
        self.pooled_covariance_ = pool(covariances, weights)
