"""MANOVA that does not pool the covariance matrices, and the four classical criteria."""
