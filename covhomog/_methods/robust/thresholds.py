"""The numbers behind RobustLRTest's auto rule and warnings."""

# Paper: the fits to normal samples behind the simulated degrees of freedom.
DF_SIMULATIONS = 1000
# Paper: the rows and the features for which equation 3.11 was fitted.
FITTED_ROWS, FITTED_FEATURES = range(10, 501), range(2, 11)
# Paper: its Table 2 shows too many rejections in smaller groups.
WISHART_ROWS = 50

# Measured by benchmarks/robust_level.py: the rows in each group that the sandwich needs, in all
# and for each feature.
SANDWICH_ROWS, SANDWICH_ROWS_PER_FEATURE = 500, 80
# Chosen: more rows take minutes to permute, so groups of LEAST_SANDWICH_ROWS then get the sandwich.
MOST_ROWS_PERMUTED, LEAST_SANDWICH_ROWS = 50_000, 100
# Chosen: skewed data, on which the sandwich is poor, are permuted up to this many rows.
MOST_SKEWED_ROWS_PERMUTED = 10_000

# Measured by benchmarks/robust_level.py: in smaller groups, skew goes unseen and does harm.
ROWS_TO_SEE_SKEW = 15
# Chosen: a smaller gap between two groups' shares of outliers hardly moves their estimates.
MATERIAL_OUTLIER_GAP = 0.02
