"""Estimators of location and scatter for one sample."""
