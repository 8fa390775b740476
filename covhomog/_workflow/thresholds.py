"""The numbers behind the report's advice and budgets, and the pipeline steps."""

# Chosen: a test that we pick gets this many resamples for each 1 / alpha, so that its smallest
# p-value is half of alpha, up to MOST_RESAMPLES.
RESAMPLES_PER_LEVEL, MOST_RESAMPLES = 2, 100_000

# Chosen: a difference is trivial where variances are typically under 5 % from their average, and
# no ratio of two reaches 1.5.
TRIVIAL_EFFECT, TRIVIAL_RATIO = 0.05**2, 1.5
# Chosen: groups are too small to tell where a doubled matrix would be found less often than this.
LEAST_POWER = 0.5
# Chosen: scale or shape is named where it is this share of the effect, and clear of its noise at
# this level.
NAMED_SHARE, NAMED_LEVEL = 1 / 5, 0.01
# Chosen: a part with a smaller share of the two statistics' excess over their df is slight.
SLIGHT_SHARE = 1 / 10
# Chosen: MANOVA's true size over alpha, outside which we advise against it. These are the bounds
# of the usual liberal criterion of robustness.
MANOVA_CONSERVATIVE, MANOVA_LIBERAL = 0.5, 1.5
# Chosen: where no difference is found, but those seen would take MANOVA to this many times alpha,
# the groups are too small to tell.
MANOVA_HARMED = 2
# Chosen: the κ beyond which tails are given as the reason that Box's M disagrees.
HEAVY_KAPPA, LIGHT_KAPPA = 0.1, -0.1
# Chosen: the report names outliers unasked where a group's κ is above this.
GROSS_KAPPA = 1
# Chosen: a feature is named for the largest ratio where it has this share of the largest weight.
DRIVER_SHARE = 0.4
# Chosen: with fewer degrees of freedom for each feature, whitening by the pooled matrix would
# flatten the effect.
WHITENING_DF_PER_FEATURE = 4

# Chosen: the report's robust test takes this many rows in all under the sandwich, and this many
# of each group, or ROBUST_ROWS_PER_FEATURE, under permutation.
ROBUST_ROWS, ROBUST_GROUP_ROWS, ROBUST_ROWS_PER_FEATURE = 30_000, 500, 4
# Chosen: modelled seconds that the robust test aims for, and beyond which it is left out.
ROBUST_SECONDS, ROBUST_MOST_SECONDS = 5, 20
# Chosen: all pairs of 20 groups, and the rows that all the pairs' tests may read.
MOST_PAIRS, PAIR_ROWS = 190, 6_000_000
# Chosen: the bounds on a pair's resamples.
PAIR_RESAMPLES = 1999, 9999
# Chosen: a part of the report gets a few resamples first. No more would bring a p-value above
# SETTLED_PVALUE near the level.
FIRST_RESAMPLES, SETTLED_PVALUE = 199, 0.15
# Chosen: features squared times pairs, up to which wide pairs also get the slow max statistic.
MOST_PAIR_ENTRIES = 200_000
# Derived: MANOVA's size has a standard error of 0.2 points from SIMULATIONS, 0.5 from
# ROUGH_SIMULATIONS and 1.5 from LEAST_SIMULATIONS.
SIMULATIONS, ROUGH_SIMULATIONS, LEAST_SIMULATIONS = 10_000, 2000, 200
# Chosen: the matrix entries that a simulation may draw, which take about a second.
SIMULATED_ENTRIES = 2e7
# Chosen: with this many samples for each within-group matrix, the matrices cost little.
MOST_SHARED_SAMPLES = 10
# Chosen: the simulations loop over the groups, and take some seconds for this many.
MOST_SIMULATED_GROUPS = 1000
# Chosen: the pairs that differ most are sought among this many groups, the farthest from the mean.
MOST_PAIRED_GROUPS = 1000
# Measured by benchmarks/report_level.py: another test or a feature "clearly" differs at this share
# of alpha, and Box's M, whose doubts are hard to see, at the smaller. Together they then make under
# 4 % of true nulls "mixed".
CLEAR_SHARE, BOX_CLEAR_SHARE = 1 / 5, 1 / 50
# Chosen: the robust test's first permutations, which are slow. They reach p = 0.01.
FIRST_ROBUST_RESAMPLES = 99
# Chosen: where those take more modelled seconds than this, and the verdict rejects, fewer are
# tried first.
SLOW_ROBUST_SECONDS = 0.3
# Measured by benchmarks/report_level.py: without random starts and to this tolerance, the report's
# robust test has the power of the full search, in this share of its time.
QUICK_TOL, QUICK_SHARE = 0.01, 0.25
# Chosen: so few values of a feature, or this share of rows at one, mislead the S-estimator.
FEW_VALUES, TIED_SHARE = 7, 0.25
# Chosen: the fewest simulations for normality, and the rows in all that it reads.
NORMALITY_RESAMPLES, SIDE_ROWS = 399, 30_000
# Chosen: Mardia's limits are never so far off that a p-value this small needs simulating.
BEYOND_DOUBT_PVALUE = 1e-12
# Chosen: normality and the pattern would take long beyond this many groups or features.
SIDE_GROUPS, SIDE_FEATURES = 200, 80
# Chosen: the pairs of features that the report lists.
LISTED_CORRELATIONS = 10
# Chosen: a logarithm is advised where it leaves this share of the variation between the groups'
# log standard deviations.
LOG_LEAVES = 0.5

# Chosen: the modelled seconds that the classifier spends on a test whose result it cannot use.
IDLE_TEST_SECONDS = 2

# Chosen: above this κ, half that of exponential data, unequal matrices need not favour QDA.
POOR_GUIDE_KAPPA = 1
# Chosen: the classifier is advised where its matrices have up to this many entries.
CLASSIFIER_ENTRIES = 2e8
