"""The numbers behind HighDimensionalTest's auto rule, budgets and warnings."""

# Derived: the unbiased estimate of tr Σ² divides by N - 3.
LEAST_ROWS = 4
# Chosen: with more features, the matrices would take more memory than the test itself.
MOST_MATRIX_FEATURES = 500
# Chosen: the N x N inner products of this many rows take half a gigabyte.
MOST_ROWS_PERMUTED = 8000
# Chosen: modelled seconds for the permutations and for the search for the largest entries, which
# together stay under a minute. A clock would make the result depend on the machine.
PERMUTATION_BUDGET, SEARCH_BUDGET = 40, 15
# Chosen: the fewest resamples that the budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199

# Derived: a column with this many times the typical spread has 10,000 times the weight.
DOMINANT_SPREAD = 10
# Measured by benchmarks/error_map.py: the permutation rejects too often where a group has fewer
# rows than TINY_GROUP, and another has over LOPSIDED times as many.
TINY_GROUP, LOPSIDED = 10, 2
# Measured by benchmarks/high_dimensional_level.py: the sum's normal limit fails above this κ, above
# this bias in standard deviations, and with fewer features.
LIMIT_KAPPA, LIMIT_BIAS, LIMIT_FEATURES = 0.3, 0.5, 20
# Measured likewise: the largest entry's Gumbel limit fails in smaller groups.
GUMBEL_ROWS = 60

# Chosen: with more groups, summing the inner products by a sparse product is faster.
DENSE_GROUPS = 20
# Chosen: modelled seconds that one group's turn in a permutation costs, whatever its size.
SECONDS_PER_GROUP = 4e-5
