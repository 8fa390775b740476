"""Classifiers that pool the classes' matrices only as far as the data allow."""

from covhomog.discriminant._adaptive import AdaptiveDiscriminantAnalysis
from covhomog.discriminant._regularized import RegularizedDiscriminantAnalysis

__all__ = ["AdaptiveDiscriminantAnalysis", "RegularizedDiscriminantAnalysis"]
