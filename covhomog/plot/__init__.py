"""Displays of a fitted test."""

from covhomog.plot._inference import NullDistributionDisplay, StepDownDisplay
from covhomog.plot._matrices import (
    CovarianceEllipseDisplay,
    EigenvalueDisplay,
    LogDeterminantDisplay,
)

__all__ = [
    "CovarianceEllipseDisplay",
    "EigenvalueDisplay",
    "LogDeterminantDisplay",
    "NullDistributionDisplay",
    "StepDownDisplay",
]
