"""The numbers behind CommonComponentsTest's search and warnings."""

# Chosen: the likelihood can have several maxima, so the search also starts from the axes of this
# many of the largest groups.
GROUP_STARTS = 3
# Chosen: the largest turn, in radians, at which the data's fit stops, and its most sweeps.
TOLERANCE, MOST_SWEEPS = 1e-9, 2000
# Chosen: the same for a resample. The statistic's error is of the order of that turn.
RESAMPLE_TOLERANCE, RESAMPLE_SWEEPS = 1e-3, 30
# Chosen: two axes count as defined where their eigenvalues differ at this level.
SEPARATED_PVALUE = 0.05
# Derived: variances 1e16 times apart leave no digit of the smaller in a sum.
MOST_UNIT_RATIO = 1e8
