"""The asymptotically distribution-free test of a covariance structure."""
