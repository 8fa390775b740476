"""Do these groups share a covariance matrix?

Start with `check_homogeneity` for a verdict with advice, or `HomogeneityTest` for a p-value.
"""

from covhomog._version import __version__ as __version__
from covhomog.base import BaseCovarianceTest
from covhomog.discriminant import AdaptiveDiscriminantAnalysis, RegularizedDiscriminantAnalysis
from covhomog.equality import (
    BoxMTest,
    EquivalenceTest,
    HighDimensionalTest,
    HomogeneityTest,
    RobustLRTest,
    ScatterRankTest,
    SchottWaldTest,
    StepDownTest,
)
from covhomog.exceptions import AssumptionWarning, HomogeneityError, InsufficientDataError
from covhomog.manova import MardiaTest, MeansTest, SlopesTest
from covhomog.monitor import CovarianceMonitor, MonitorDisplay
from covhomog.pipeline import HomogeneityCheck, fit_by
from covhomog.planning import estimate_power, required_sample_size
from covhomog.plot import (
    CovarianceEllipseDisplay,
    EigenvalueDisplay,
    LogDeterminantDisplay,
    MeansDisplay,
    NullDistributionDisplay,
    StepDownDisplay,
)
from covhomog.report import HomogeneityReport, check_homogeneity
from covhomog.scatter import SampleCovariance, TBiweightS
from covhomog.structure import (
    ADFStructureTest,
    CommonComponentsTest,
    CorrelationTest,
    EigenvalueRankTest,
    ProportionalityTest,
    SphericityTest,
    compare_structures,
    covariance_distances,
)

__all__ = [
    "ADFStructureTest",
    "AdaptiveDiscriminantAnalysis",
    "AssumptionWarning",
    "BaseCovarianceTest",
    "BoxMTest",
    "CommonComponentsTest",
    "CorrelationTest",
    "CovarianceEllipseDisplay",
    "CovarianceMonitor",
    "EigenvalueDisplay",
    "EigenvalueRankTest",
    "EquivalenceTest",
    "HighDimensionalTest",
    "HomogeneityCheck",
    "HomogeneityError",
    "HomogeneityReport",
    "HomogeneityTest",
    "InsufficientDataError",
    "LogDeterminantDisplay",
    "MardiaTest",
    "MeansDisplay",
    "MeansTest",
    "MonitorDisplay",
    "NullDistributionDisplay",
    "ProportionalityTest",
    "RegularizedDiscriminantAnalysis",
    "RobustLRTest",
    "SampleCovariance",
    "ScatterRankTest",
    "SchottWaldTest",
    "SlopesTest",
    "SphericityTest",
    "StepDownDisplay",
    "StepDownTest",
    "TBiweightS",
    "check_homogeneity",
    "compare_structures",
    "covariance_distances",
    "estimate_power",
    "fit_by",
    "required_sample_size",
]
