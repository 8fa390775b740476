"""The numbers behind HomogeneityTest's routes, budgets and warnings."""

# Derived: the unbiased estimates of the sandwich divide by N - 3.
SANDWICH_ROWS = 4
# Measured by benchmarks/homogeneity_level.py: the sandwich keeps its level from this group size.
LARGE_GROUP = 50
# Chosen: up to this many rows in all, permuting takes about a second at most.
LARGE_TOTAL = 5000
# Measured by benchmarks/homogeneity_level.py: the sandwich loses power with at most FEW_FEATURES
# where one group is over LOPSIDED times the size of another.
LOPSIDED, FEW_FEATURES = 2, 2
# Measured by benchmarks/error_map.py: the χ² and the sandwich reject over a tenth of true nulls in
# smaller groups, and the χ² also above this κ.
APPROXIMATION_ROWS, CHI2_KAPPA = 20, 0.3

# Measured by benchmarks/homogeneity_level.py: where one group is over UNBALANCED times the size
# of another, the sandwich's mean is at least this share of what the pooled moments give.
UNBALANCED, LEAST_MEAN_SHARE = 2.5, 0.6
# Chosen: a bias of the sandwich's mean, in standard deviations, that takes 5 % to about 6 %.
HARMLESS_BIAS = 0.1
# Chosen: the sandwich's df over the number of constraints. Only wild rows take it beyond.
MOST_DF_RATIO = 4.0
# Chosen: the rows of a group that estimate the sandwich's variance, and the rows above
# MANY_FEATURES, where each costs more. The tests find df within a tenth of that from all rows.
SAMPLE_ROWS, WIDE_SAMPLE_ROWS, MANY_FEATURES = 2000, 500, 20
# Chosen: with up to this many features and groups, relabelling is faster than dealing rows.
MOST_RELABELLED = 10
