"""The numbers behind ScatterRankTest's fit, its handling of ties and its warnings."""

# Chosen: the t fit stops where no weight moves by this share, or after so many steps.
T_TOLERANCE, T_STEPS = 1e-3, 50
# Derived: a step takes about three quarters off a centre's error, so these leave under a hundredth.
CENTRE_STEPS = 4
# Measured by benchmarks/pattern_level.py: equal lengths in a group are spread with this standard
# deviation, as a share of a typical coordinate.
TIE_SPREAD = 0.3
# Chosen: scores for more rows than this are interpolated, since quantiles are slow.
EXACT_SCORES = 20_000
# Measured by benchmarks/pattern_level.py: the χ² limits are poor in smaller groups.
CHI2_ROWS = 50
# Chosen: with a larger share of rows at one point, the t fit collapses onto it.
MOST_AT_ONE_POINT = 2 / 3
