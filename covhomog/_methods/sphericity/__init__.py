"""Mauchly's and Bartlett's tests of sphericity."""
