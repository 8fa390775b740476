"""The numbers behind the input rules."""

# Chosen: what a laptop can spare. A request for more is refused before it is allocated.
MEMORY_LIMIT = 2 * 2**30
# Derived: a test holds about eight arrays of the groups' matrices, in 8-byte numbers. With more
# entries than this, only HighDimensionalTest goes on.
MATRIX_ENTRIES = MEMORY_LIMIT // 64

# Derived: the statistics keep about five digits where a correlation matrix's smallest eigenvalue
# is this. Below it, the matrix counts as singular.
SINGULAR = 1e-11
# Chosen: an eigenvalue this small may be a linear relation that rounding has blurred.
NEARLY_SINGULAR = 1e-8
# Derived: a smaller sum of squares, or a wider span, leaves double precision once it is squared
# or divided.
SMALLEST_SQUARES, WIDEST_SPAN = 1e-290, 1e145

# Derived: groups need two rows each, so at most half of the labels are distinct. With more than
# this share, they are a measurement or an ID.
MEASUREMENT_SHARE = 0.6
# Chosen: the rows that it takes to say so, of a whole table and of one chunk.
MEASUREMENT_ROWS, MEASUREMENT_CHUNK_ROWS = 10, 10_000

# Chosen: how far a summary's mirror entries may differ, as correlations: always, and where the
# gap is one last printed digit.
ASYMMETRY, PRINTED_ASYMMETRY = 1e-5, 0.05
