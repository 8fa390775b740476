"""The numbers behind ADFStructureTest's auto rule and warnings."""

# Paper: with fewer rows for each degree of freedom, its tables show over 7.5 % rejected.
ROWS_PER_DF = {"none": 35, "scaled": 20, "f": 14, "yuan_bentler": 5}
# Measured by benchmarks/structure_level.py: every correction fails with fewer rows for each
# degree of freedom. From MANY_GROUPS on, their errors add up and it takes one more.
LEAST_ROWS_PER_DF, MANY_GROUPS = 3, 5
# Measured by benchmarks/structure_level.py: the rows for each degree of freedom that the χ² needs
# with shared=True, on normal data. Each unit of κ asks for SHARED_KAPPA_FACTOR times that again.
SHARED_ROWS_PER_DF, SHARED_KAPPA_FACTOR = 50, 2
# Chosen: rows times distinct entries, up to which 999 permutations take seconds.
MOST_PRODUCTS_PERMUTED = 300_000
# Derived: "spiked" adds variances, which lose every digit once two spreads differ by this factor.
WIDEST_SPIKED_UNITS = 1e7

# Measured by benchmarks/structure_level.py: the reweightings after which estimates_ covers.
REWEIGHTINGS = 2
# Measured likewise: with fewer rows for each degree of freedom, theta_ ± 1.96 theta_se_ covers
# under nine times in ten.
THETA_ROWS_PER_DF = 40
