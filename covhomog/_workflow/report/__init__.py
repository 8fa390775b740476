"""`check_homogeneity` and its report."""
