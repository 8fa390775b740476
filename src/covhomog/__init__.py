"""Do these groups share a covariance matrix?

Start with `check_homogeneity` for a verdict with advice, or `HomogeneityTest` for a p-value.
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
from covhomog._workflow.check import check_homogeneity
from covhomog._workflow.discriminant import AdaptiveDiscriminantAnalysis
from covhomog._workflow.pipeline import HomogeneityCheck
from covhomog._workflow.plots.ellipses import CovarianceEllipseDisplay
from covhomog._workflow.plots.inference import NullDistributionDisplay, StepDownDisplay
from covhomog._workflow.plots.spectra import EigenvalueDisplay, LogDeterminantDisplay
from covhomog._workflow.report import HomogeneityReport

__version__ = "0.1.0"

__all__ = [
    "ADFStructureTest",
    "AdaptiveDiscriminantAnalysis",
    "AssumptionWarning",
    "BaseCovarianceTest",
    "BoxMTest",
    "CovarianceEllipseDisplay",
    "EigenvalueDisplay",
    "EigenvalueRankTest",
    "HighDimensionalTest",
    "HomogeneityCheck",
    "HomogeneityReport",
    "HomogeneityTest",
    "LogDeterminantDisplay",
    "NullDistributionDisplay",
    "RobustLRTest",
    "SampleCovariance",
    "SchottWaldTest",
    "StepDownDisplay",
    "StepDownTest",
    "TBiweightS",
    "check_homogeneity",
]
