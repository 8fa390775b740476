"""Box's M test."""
