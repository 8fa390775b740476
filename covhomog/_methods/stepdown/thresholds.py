"""The numbers behind StepDownTest's limits on its work."""

# Chosen: the integrals' cost grows with both, and nobody reads a longer table.
MOST_COMPARISONS, MOST_GROUPS = 40_000, 100
# Chosen: quasi-Monte Carlo points times comparisons, and the bounds on log2 of the points. With
# many families their errors average out, so each needs fewer points.
POINTS_BUDGET, LOG2_POINTS = 2**25, (11, 15)
# Chosen: a family with more pairs has its level interpolated, which is faster.
MOST_EXACT_PAIRS = 32
