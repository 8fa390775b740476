"""MANOVA, and the normality that it assumes."""

from covhomog.manova._mardia import MardiaTest
from covhomog.manova._means.estimator import MeansTest

__all__ = ["MardiaTest", "MeansTest"]
