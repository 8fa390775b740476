"""Murakami, Hino and Tsukada's rank tests for eigenvalues."""
