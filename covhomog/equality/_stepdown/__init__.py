"""Krishnaiah's step-down tests, and the integrals behind their limits."""
