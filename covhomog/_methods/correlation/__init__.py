"""Jennrich's test of equal correlation matrices."""
