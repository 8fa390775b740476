"""The numbers behind StepDownTest's limits on its work."""

# Chosen: the integrals' cost grows with both, and nobody reads a longer table.
MOST_COMPARISONS, MOST_GROUPS = 40_000, 100
# Chosen: quasi-Monte Carlo points times comparisons, and the bounds on log2 of the points. With
# many families their errors average out, so each needs fewer points.
POINTS_BUDGET, LOG2_POINTS = 2**25, (11, 15)
# Chosen: a family with more pairs has its level interpolated, which is faster.
MOST_EXACT_PAIRS = 32

# Chosen: pairs squared times features, up to which the full search for locally unbiased limits
# takes under a minute.
FULL_SEARCH_WORK = 700
# Chosen: beyond that, pairs times features times steps, for about half a minute, and the bounds on
# the steps. The search converges in about 30.
QUICK_SEARCH_WORK, QUICK_STEPS = 6000, (2, 40)
