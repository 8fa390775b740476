"""The warning and the error that callers can tell apart from others."""

from collections.abc import Sequence

__all__ = ["AssumptionWarning", "InsufficientDataError"]


class AssumptionWarning(UserWarning):
    """Something in the data or the method could change a test's conclusion.

    The same sentence is kept in the fitted test's ``notes_``.

    See Also
    --------
    HomogeneityCheck : Warns, or stops a pipeline, where the test rejects.

    Examples
    --------
    >>> import warnings
    >>> from covhomog import AssumptionWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AssumptionWarning)  # stop at the first one
    """


class InsufficientDataError(ValueError):
    """The input is well formed, but its size or lack of variation rules out this test.

    Another test, or other columns, may work. Any other fault of the input is an ordinary
    ``ValueError`` or ``TypeError``.

    See Also
    --------
    HighDimensionalTest : Takes any number of features, and constant ones.

    Examples
    --------
    >>> from covhomog import BoxMTest, InsufficientDataError
    >>> try:
    ...     BoxMTest().fit([[1, 2], [2, 1], [3, 5], [4, 1]], ["a", "a", "b", "b"])
    ... except InsufficientDataError as error:
    ...     print(str(error)[:20])
    Group 'a' has 2 rows
    """

    _cause: str | None = None  # the message without its remedy
    # The positions whose removal would end this problem, so that the next can be looked for.
    _features: Sequence[int] = ()
    _groups: Sequence[int] = ()
    _instead: Sequence[str] = ()  # the names of tests that may take such data
