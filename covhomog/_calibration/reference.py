"""A statistic together with its reference distribution and p-value."""

from dataclasses import dataclass

from scipy import special

from covhomog._calibration.resampling import resampled_pvalue
from covhomog._typing import Floats


@dataclass(frozen=True)
class Calibrated:
    statistic: float
    df: float | tuple[float, float]
    pvalue: float
    null_distribution: Floats | None = None


# scipy.special holds the survival functions behind scipy.stats, without their 50 µs a call.
def chi2_reference(statistic: float, df: float) -> Calibrated:
    return Calibrated(float(statistic), df, float(special.chdtrc(df, statistic)))


def f_reference(statistic: float, df1: float, df2: float) -> Calibrated:
    return Calibrated(float(statistic), (df1, df2), float(special.fdtrc(df1, df2, statistic)))


def resampled_reference(statistic: float, df: float, null: Floats) -> Calibrated:
    return Calibrated(float(statistic), df, resampled_pvalue(statistic, null), null)
