"""The numbers behind MeansTest's auto rule, budgets and warnings."""

# Measured by benchmarks/means_level.py: the F approximations keep their level in groups of this
# size, and of this size for each feature.
LARGE_GROUP, LARGE_GROUP_PER_FEATURE = 50, 10
# Measured likewise: with fewer rows for each feature, they reject too often.
POOR_ROWS_PER_FEATURE = 4
# Chosen: modelled seconds for the bootstrap, and the fewest resamples that this may leave.
BOOTSTRAP_BUDGET, LEAST_RESAMPLES = 10, 199
# Measured by benchmarks/means_level.py: skew misleads the test in groups of under this many rows,
# and is taken to show at this p-value.
SKEW_HARMLESS_ROWS, SKEW_PVALUE = 200, 0.05
# Chosen: skew is not taken to explain a p-value this small.
BEYOND_SKEW_PVALUE = 1e-6
# Chosen: the classical criteria are doubted where Box's M is this significant, as is customary.
UNEQUAL_MATRICES_PVALUE = 0.001
# Chosen: nobody reads the pairs of more groups, and the tables would be large.
MOST_PAIRED_GROUPS = 100
