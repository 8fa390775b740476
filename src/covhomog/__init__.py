"""Do these groups share a covariance matrix?

Start with `HomogeneityTest`.
"""

from covhomog._estimators.adf import ADFStructureTest
from covhomog._estimators.base import BaseCovarianceTest
from covhomog._estimators.box import BoxMTest
from covhomog._estimators.eigenvalue import EigenvalueRankTest
from covhomog._estimators.high_dimensional import HighDimensionalTest
from covhomog._estimators.homogeneity import HomogeneityTest
from covhomog._estimators.robust import RobustLRTest
from covhomog._estimators.schott import SchottWaldTest
from covhomog._estimators.stepdown import StepDownTest
from covhomog._notes import AssumptionWarning
from covhomog._scatter.sample import SampleCovariance
from covhomog._scatter.tbiweight import TBiweightS

__version__ = "0.1.0"

__all__ = [
    "ADFStructureTest",
    "AssumptionWarning",
    "BaseCovarianceTest",
    "BoxMTest",
    "EigenvalueRankTest",
    "HighDimensionalTest",
    "HomogeneityTest",
    "RobustLRTest",
    "SampleCovariance",
    "SchottWaldTest",
    "StepDownTest",
    "TBiweightS",
]
