"""Do new batches still have the covariance matrix of a reference table?"""

from covhomog.monitor._display import MonitorDisplay
from covhomog.monitor._estimator import CovarianceMonitor

__all__ = ["CovarianceMonitor", "MonitorDisplay"]
