"""The base class of the tests, and the course of a fit."""

from covhomog.base._covariance import BaseCovarianceTest

__all__ = ["BaseCovarianceTest"]
