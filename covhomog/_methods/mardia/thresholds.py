"""The numbers behind MardiaTest's auto rule and budget."""

# Measured by benchmarks/assumptions_level.py: the limits hold from this many rows in all,
LIMIT_ROWS = 1000
# Derived: and from this many for each squared feature, since the kurtosis is too low by about
# 0.7 p / √N standard deviations,
LIMIT_ROWS_PER_SQUARE = 10
# Derived: and from this many for each group, since centring lowers both statistics.
LIMIT_ROWS_PER_GROUP = 100
# Chosen: modelled seconds for the simulations of the residuals, and again for those of the groups.
SIMULATION_BUDGET = 5
# Chosen: the fewest simulations that the budget may leave. They reach p = 0.01.
LEAST_RESAMPLES = 199
