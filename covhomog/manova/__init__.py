"""MANOVA, and the normality that it assumes."""

from covhomog.manova._mardia import MardiaTest
from covhomog.manova._means.estimator import MeansTest
from covhomog.manova._slopes import SlopesTest

__all__ = ["MardiaTest", "MeansTest", "SlopesTest"]
