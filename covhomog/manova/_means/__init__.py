"""MANOVA that need not pool the groups' matrices."""
