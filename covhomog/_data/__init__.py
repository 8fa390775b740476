"""Grouped rows and moments, their design, and what a test may require of them."""
