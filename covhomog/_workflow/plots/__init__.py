"""Displays of fitted tests. matplotlib is imported only when one is drawn."""
