"""Fit another library's estimator without its warnings, and without harm to other threads.

`warnings.catch_warnings` swaps the filters of the whole process, and two threads that overlap in
it can leave the wrong ones behind. scikit-learn uses it in every fit, so such fits take turns.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

FIT_LOCK = threading.RLock()
_state = threading.local()


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_state, "quiet", False)


class _AnyInQuietThread(Warning, metaclass=_MatchesWhileQuiet):
    """As a filter's category, this matches every warning of a thread inside `quiet`."""


@contextmanager
def quiet() -> Iterator[None]:
    with FIT_LOCK:
        warnings.simplefilter("ignore", _AnyInQuietThread)
        _state.quiet = True
        try:
            yield
        finally:
            _state.quiet = False
            with suppress(ValueError):  # another thread has replaced the filters
                warnings.filters.remove(("ignore", None, _AnyInQuietThread, None, 0))  # type: ignore[attr-defined]
