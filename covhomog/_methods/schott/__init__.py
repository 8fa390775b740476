"""Schott's Wald tests."""
