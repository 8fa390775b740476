"""The numbers behind RegularizedDiscriminantAnalysis's choice of its parameters."""

# Measured by benchmarks/discriminant.py: the values that "auto" tries. Ties go to the earlier,
# which is the simpler model. With many classes, a little pooling already counts for much.
POOLINGS = 1.0, 0.65, 0.35, 0.15, 0.05, 0.0
# Measured likewise.
SHRINKAGES = 0.9, 0.6, 0.3, 0.1, 0.02, 0.0
# Chosen: what "auto" takes where the classes are too small to cross-validate.
UNTRIED_POOLING, UNTRIED_SHRINKAGE = 1.0, 0.6
# Chosen: a smaller variance, in standard units, is rounding error, and is raised to this.
LEAST_VARIANCE = 1e-12
