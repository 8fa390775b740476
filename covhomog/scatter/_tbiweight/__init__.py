"""The t-biweight S-estimator."""
