"""Shared formulas, and the resampling engine with its costs."""
