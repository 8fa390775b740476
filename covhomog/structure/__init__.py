"""What form have the covariance matrices?"""

from covhomog.structure._adf.estimator import ADFStructureTest
from covhomog.structure._components import CommonComponentsTest
from covhomog.structure._correlation import CorrelationTest
from covhomog.structure._distances import covariance_distances
from covhomog.structure._eigenvalue import EigenvalueRankTest
from covhomog.structure._hierarchy import compare_structures
from covhomog.structure._proportionality import ProportionalityTest
from covhomog.structure._sphericity import SphericityTest

__all__ = [
    "ADFStructureTest",
    "CommonComponentsTest",
    "CorrelationTest",
    "EigenvalueRankTest",
    "ProportionalityTest",
    "SphericityTest",
    "compare_structures",
    "covariance_distances",
]
