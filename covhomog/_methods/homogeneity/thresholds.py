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
# Measured by benchmarks/error_map.py and homogeneity_routes.py: the χ² and the sandwich reject over
# a tenth of true nulls in smaller groups, and above this κ they need far larger ones.
APPROXIMATION_ROWS, HEAVY_KAPPA = 20, 0.3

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

# Measured by benchmarks/homogeneity_routes.py: above LARGE_TOTAL rows, groups of this size, and
# of this size for each feature, are left to the sandwich. It finds a collapsed variance there.
SANDWICH_ALONE_ROWS, SANDWICH_ALONE_ROWS_PER_FEATURE = 200, 10
# Chosen: the rows of the large groups that the small ones are permuted against. They add at most
# a tenth to the variance of a small group's comparison.
POOL_ROWS, POOL_ROWS_PER_FEATURE = 2000, 20
# Chosen: modelled seconds for the permutations. A clock would tie the result to the machine.
PERMUTATION_BUDGET = 10
# Chosen: the fewest resamples that the budget may leave. They reach p = 0.005.
LEAST_RESAMPLES = 199
# Chosen: permutations that take more modelled seconds than this may stop at LEAST_RESAMPLES, where
# the sandwich's p-value is under PLAIN_SHARE of the smallest that they could give.
SLOW_SECONDS, PLAIN_SHARE = 0.2, 0.01
# Measured by benchmarks/homogeneity_level.py: the groups' tails differ at this p-value. A larger
# one costs power, and a smaller one lets false alarms through.
UNEQUAL_TAILS_PVALUE = 0.03
# Measured likewise: one feature shows less of the tails, and has no shape to lose power on.
ONE_FEATURE_TAILS_PVALUE = 0.2
# Measured likewise: from this group size, unequal tails hardly raise the false alarms.
TAILS_HARMLESS_ROWS = 200
# Chosen: tails that show in the sample are not taken to explain a p-value this small.
BEYOND_TAILS_PVALUE = 0.001
# Measured likewise: the shape's ridge, as a share of a group's mean variance, and the ridge for a
# group with too few rows to be nonsingular.
RIDGE, SINGULAR_RIDGE = 1e-6, 0.05
# Measured likewise: the steps of the robust fit that the sandwich whitens by.
T_STEPS = 12
# Chosen: where whitening by the plain pooled matrix moves the shape part by less than this many
# standard deviations, large data are spared the robust fit and its third pass.
HARMLESS_DISTORTION = 0.05
# Measured by benchmarks/homogeneity_level.py: so many times that distortion covers what one group's
# outliers add to the shape part.
DISTORTION_ALLOWANCE = 1.5

# Chosen: the standard errors over which the scale's weights are corrected for skew. The correction
# is a local one, and would hide a large difference.
SKEW_REACH = 2

# Measured by benchmarks/homogeneity_routes.py: Welch's test of scale keeps its level in this many
# groups, and in k groups of this many times √k rows.
WELCH_GROUPS, WELCH_ROWS_PER_ROOT_GROUP = 5, 50
# Chosen: with fewer pooled degrees of freedom for each feature, no row can lie far out. A group's
# tails then only reflect its scale, and the sandwich is not consulted.
SANDWICH_DF_PER_FEATURE = 2

# Measured by benchmarks/homogeneity_level.py: over this many permuted groups, the small error that
# centring leaves in each adds up, and the sandwich is consulted whatever their size.
GROUPS_THAT_ADD_UP = 50

# Measured by benchmarks/homogeneity_level.py: a group that drew few of its far rows understates its
# third moment too, so its correction counts this many times.
MISSED_SKEW = 2
