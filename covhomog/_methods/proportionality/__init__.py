"""Flury's test of proportional covariance matrices."""
