"""Flury's test of common principal components."""
