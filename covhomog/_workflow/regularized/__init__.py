"""Friedman's regularized discriminant analysis."""
