"""The numbers behind the shared auto rule, budgets and warnings."""

# Chosen: above LARGE_TOTAL rows in all, "auto" deals this many rows of a larger group, or this many
# for each feature. The null distribution hardly changes beyond that.
DEALT_ROWS, DEALT_ROWS_PER_FEATURE = 500, 10
# Chosen: modelled seconds that "auto" spends on permutations, and beyond which it refuses to start.
PERMUTATION_BUDGET, MOST_SECONDS = 1.5, 60
# Chosen: the fewest resamples that the budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199
# Measured by benchmarks/pattern_level.py: with fewer rows for each feature in the smallest group,
# the classical χ² rejects up to 15 % of true nulls on normal data.
CHI2_ROWS_PER_FEATURE = 5
