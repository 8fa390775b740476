"""The numbers behind BoxMTest's warnings."""

# Chosen: an approximation is poor where a 5 % test would reject this share of normal true nulls.
POOR_SIZE = 0.065
