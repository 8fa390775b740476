"""Krishnaiah's step-down tests."""
