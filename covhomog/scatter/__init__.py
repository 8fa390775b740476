"""Estimators of one sample's location and scatter."""

from covhomog.scatter._sample import SampleCovariance
from covhomog.scatter._tbiweight.estimator import TBiweightS

__all__ = ["SampleCovariance", "TBiweightS"]
