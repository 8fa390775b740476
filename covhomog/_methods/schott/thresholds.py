"""The numbers behind SchottWaldTest's requirements and warnings."""

# Paper: the estimates of section 3 divide by N - 4.
KURTOSIS_ROWS = 5
# Measured by benchmarks/paper_schott.py and error_map.py: the rows in each group that the χ² of
# T2 and T3 needs, and what it needs where one group is LOPSIDED times the size of another.
CHI2_ROWS, CHI2_LOPSIDED_ROWS, LOPSIDED = 20, 50, 3
# Measured by benchmarks/paper_schott.py: T4's χ² needs this many for each distinct entry.
T4_ROWS_PER_ENTRY = 30
