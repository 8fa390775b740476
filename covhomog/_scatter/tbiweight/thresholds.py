"""The numbers behind the S-estimator's search."""

# Chosen: the rows that a large sample is searched on, at least SEARCHED_ROWS_PER_FEATURE.
# benchmarks/speed.py checks that the search still finds rrcov's optimum.
SEARCHED_ROWS, SEARCHED_ROWS_PER_FEATURE = 600, 20
# Chosen, and checked likewise: the starts that take more steps, and those that converge.
FINALISTS, WINNERS = 8, 3
# Chosen: the tolerance and the steps that are enough to rank the finalists.
ROUGH_TOL, ROUGH_STEPS = 0.01, 40
# Chosen: two fits this close have reached the same minimum.
SAME_MINIMUM = 0.1
# Chosen: a resample's estimate moves its statistic by far less than the resamples' spread at this.
RESAMPLE_TOL = 1e-4
# Chosen: with up to this many features, it is faster to keep each row's products.
FEW_FEATURES = 12
