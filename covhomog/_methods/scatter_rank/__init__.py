"""A test of equal scatter from signs and ranks."""
