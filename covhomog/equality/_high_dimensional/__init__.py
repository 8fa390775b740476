"""Tests for data with more features than rows."""
