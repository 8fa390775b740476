"""The t-biweight S-estimator: its class, its curve and its search."""
