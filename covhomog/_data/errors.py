"""The one error that callers tell apart from bad input."""


class InsufficientDataError(ValueError):
    """The input is well formed, but its size or lack of variation rules out this test."""
