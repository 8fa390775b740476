"""Mardia's tests of multivariate normality."""
