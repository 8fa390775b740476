"""The whole check before LDA or MANOVA, in one call."""

from covhomog.report._check import check_homogeneity
from covhomog.report._result import HomogeneityReport

__all__ = ["HomogeneityReport", "check_homogeneity"]
