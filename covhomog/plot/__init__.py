"""Displays of a fitted test."""

from covhomog.plot._inference import NullDistributionDisplay, StepDownDisplay
from covhomog.plot._matrices import (
    CovarianceEllipseDisplay,
    EigenvalueDisplay,
    LogDeterminantDisplay,
)
from covhomog.plot._means import MeansDisplay

__all__ = [
    "CovarianceEllipseDisplay",
    "EigenvalueDisplay",
    "LogDeterminantDisplay",
    "MeansDisplay",
    "NullDistributionDisplay",
    "StepDownDisplay",
]
