"""The numbers behind the warnings and defaults that several tests share."""

# Chosen: the customary level, for a test that has no alpha of its own.
USUAL_LEVEL = 0.05
# Chosen: a diagnostic warns below this p-value, so that several together stay under the 2 % of
# normal samples that may get a warning.
CLEAR_PVALUE = 0.005
# Chosen: resamples where each must refit a scatter estimator. They reach p = 0.005.
REFIT_RESAMPLES = 199
# Chosen: this share of singular resamples raises a p-value by a fifth of the usual level.
MOST_SINGULAR_SHARE = 0.01

# Measured by benchmarks/error_map.py: κ is clearly not normal beyond these standard errors. Its
# estimate is skewed, so the two sides differ.
HEAVY_Z, LIGHT_Z = 2.9, -2.5
# Derived: kurtosis moves a χ² statistic by about κ √(df / 2) of its standard deviations, and a
# shift of this much takes a 5 % test to about 6 %.
HARMLESS_SHIFT = 0.1
# Chosen: without the matrices, κ's standard error is that of this many independent features.
ASSUMED_FEATURES = 500

# Derived: a variance's variance grows as 1 + 1.5 κ. Rounded up, since small samples understate κ.
DEFLATION = 2
# Measured by benchmarks/error_map.py: the standard errors of pooled kurtosis that put a rejection
# in doubt. Groups of KURTOSIS_SHOWS_ROWS show their own kurtosis, so it takes more there.
SUSPECT_Z_SMALL, SUSPECT_Z_LARGE, KURTOSIS_SHOWS_ROWS = 0.75, 2, 50

# Measured by benchmarks/error_map.py: a smaller gap between two groups' κ does little harm.
MATERIAL_KAPPA_GAP = 0.5
# Chosen: so large a κ beside so small a one needs no test.
GROSS_KAPPA, NEAR_NORMAL_KAPPA = 5, 0.25

# Measured by benchmarks/error_map.py: centring makes the residuals too dependent in this many
# groups with fewer rows than features, up to CROWDED_ROWS,
CROWDED_GROUPS, CROWDED_ROWS = 10, 50
# Measured likewise: or in this many groups of under MANY_GROUPS_ROWS.
MANY_GROUPS, MANY_GROUPS_ROWS = 20, 15
# Measured likewise: that harms only above this κ, which groups of under TINY_ROWS cannot show.
CROWDED_KAPPA, TINY_ROWS = 0.1, 8

# Measured by benchmarks/error_map.py: the clipped skewness that harms a test of symmetric data.
MATERIAL_SKEW = 0.4
# Chosen: the rows of a group that are searched for skew. More would change little.
SKEW_ROWS = 5000
