"""Are the groups' covariance matrices equal?"""

from covhomog.equality._box import BoxMTest
from covhomog.equality._equivalence import EquivalenceTest
from covhomog.equality._high_dimensional.estimator import HighDimensionalTest
from covhomog.equality._homogeneity.estimator import HomogeneityTest
from covhomog.equality._robust import RobustLRTest
from covhomog.equality._scatter_rank import ScatterRankTest
from covhomog.equality._schott import SchottWaldTest
from covhomog.equality._stepdown.estimator import StepDownTest

__all__ = [
    "BoxMTest",
    "EquivalenceTest",
    "HighDimensionalTest",
    "HomogeneityTest",
    "RobustLRTest",
    "ScatterRankTest",
    "SchottWaldTest",
    "StepDownTest",
]
