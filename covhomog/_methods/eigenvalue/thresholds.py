"""The numbers behind EigenvalueRankTest's budget and warnings."""

# Chosen: above MOST_ROWS_PERMUTED, a resample draws about ROWS_DEALT rows, and at least
# LEAST_GROUP_DEALT for each group. The null distribution hardly changes beyond that size.
MOST_ROWS_PERMUTED, ROWS_DEALT, LEAST_GROUP_DEALT = 10_000, 3000, 200
# Derived: eigh's rounding error is about this share of the largest eigenvalue.
LOST_EIGENVALUE = 1e-14
# Chosen: two eigenvalues are mixed in one group and clear in another where their χ² terms on
# 2 df, which average 2 for equal eigenvalues, are under and over these.
MIXED_TERM, CLEAR_TERM = 4, 40
# Chosen: ties that add this much to a χ² statistic on 1 df take a 5 % test to about 7 %.
HARMFUL_TIES = 0.5
