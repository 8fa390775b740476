"""Do these groups share a covariance matrix?

Start with `check_homogeneity` for a verdict with advice, or `HomogeneityTest` for a p-value.
"""

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._methods.adf.estimator import ADFStructureTest
from covhomog._methods.box.estimator import BoxMTest
from covhomog._methods.components.estimator import CommonComponentsTest
from covhomog._methods.correlation.estimator import CorrelationTest
from covhomog._methods.eigenvalue.estimator import EigenvalueRankTest
from covhomog._methods.high_dimensional.estimator import HighDimensionalTest
from covhomog._methods.homogeneity.estimator import HomogeneityTest
from covhomog._methods.mardia.estimator import MardiaTest
from covhomog._methods.means.estimator import MeansTest
from covhomog._methods.proportionality.estimator import ProportionalityTest
from covhomog._methods.robust.estimator import RobustLRTest
from covhomog._methods.scatter_rank.estimator import ScatterRankTest
from covhomog._methods.schott.estimator import SchottWaldTest
from covhomog._methods.sphericity.estimator import SphericityTest
from covhomog._methods.stepdown.estimator import StepDownTest
from covhomog._notes import AssumptionWarning
from covhomog._scatter.sample import SampleCovariance
from covhomog._scatter.tbiweight.estimator import TBiweightS
from covhomog._workflow.discriminant import AdaptiveDiscriminantAnalysis
from covhomog._workflow.pipeline import HomogeneityCheck
from covhomog._workflow.plots.ellipses import CovarianceEllipseDisplay
from covhomog._workflow.plots.inference import NullDistributionDisplay, StepDownDisplay
from covhomog._workflow.plots.spectra import EigenvalueDisplay, LogDeterminantDisplay
from covhomog._workflow.regularized.estimator import RegularizedDiscriminantAnalysis
from covhomog._workflow.report.check import check_homogeneity
from covhomog._workflow.report.result import HomogeneityReport

__version__ = "0.2.0"

__all__ = [
    "ADFStructureTest",
    "AdaptiveDiscriminantAnalysis",
    "AssumptionWarning",
    "BaseCovarianceTest",
    "BoxMTest",
    "CommonComponentsTest",
    "CorrelationTest",
    "CovarianceEllipseDisplay",
    "EigenvalueDisplay",
    "EigenvalueRankTest",
    "HighDimensionalTest",
    "HomogeneityCheck",
    "HomogeneityReport",
    "HomogeneityTest",
    "LogDeterminantDisplay",
    "MardiaTest",
    "MeansTest",
    "NullDistributionDisplay",
    "ProportionalityTest",
    "RegularizedDiscriminantAnalysis",
    "RobustLRTest",
    "SampleCovariance",
    "ScatterRankTest",
    "SchottWaldTest",
    "SphericityTest",
    "StepDownDisplay",
    "StepDownTest",
    "TBiweightS",
    "check_homogeneity",
]
