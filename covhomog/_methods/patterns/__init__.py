"""What the tests of equal correlations, proportional matrices and common components share."""
