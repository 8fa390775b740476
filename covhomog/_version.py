"""The version, which the build and the report's paragraph read."""

__version__ = "0.5.0"
