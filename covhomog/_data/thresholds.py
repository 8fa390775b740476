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

# Chosen: the first rows that are searched for a misplaced header.
HEADER_ROWS = 10
# Chosen: a smaller square table is symmetric and hollow by chance too easily.
LEAST_DISTANCES = 4
# Chosen: a column with at least this share of numbers is a measurement with stray cells.
NUMERIC_SHARE = 0.5

# Chosen: the first rows, which rule out most columns as IDs at no cost.
ID_SCREEN_ROWS = 2000
# Derived: eight whole numbers are consecutive by chance in under 0.3 % of samples.
LEAST_ID_ROWS = 8
# Chosen: whole numbers are an ID where a measurement would be so unlikely never to repeat: in a
# whole table, and in one of many chunks.
ID_CHANCE, ID_CHUNK_CHANCE = 1e-5, 1e-9
# Derived: by chance, at most about 40 % of a measurement's values occur equally often, twice or
# more. An ID has EVEN_SHARE of at least LEAST_SUBJECTS, or NAMED_EVEN_SHARE under an ID's name.
LEAST_SUBJECTS, EVEN_SHARE, NAMED_EVEN_SHARE = 12, 0.9, 0.5

# Chosen: a relation holds up to rounding where it leaves at most ROUNDING_EXCESS times the variance
# of the rounding, and at most ROUNDED_SHARE of the columns' own. Coarse scores leave more.
ROUNDING_EXCESS, ROUNDED_SHARE = 2, 0.01
# Chosen: the rows that show a column's last decimal, and the decimals that are tried.
ROUNDING_ROWS, MOST_DECIMALS = 200, 6
