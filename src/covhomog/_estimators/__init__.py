"""The base class, and one file for each test."""
