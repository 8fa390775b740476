"""Share work between threads. The results come in order, so they don't depend on `n_jobs`."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from contextvars import copy_context
from functools import cached_property
from typing import TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from covhomog._typing import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 4  # tasks for each thread. More would only hold their results in memory.
_MANY_FLOATS, _FEW_FEATURES = 2**19, 100


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Result]:
    """As `map`. Each call sees the caller's context, such as numpy's error state."""
    items = list(items)
    n_threads = min(effective_n_jobs(n_jobs), len(items)) if len(items) > 1 else 1
    if n_threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        waiting: deque[Future[Result]] = deque()
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, function, item))
                if len(waiting) > _AHEAD * n_threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


class _OneBlasThread:
    """Hold the process's BLAS to one thread. The last holder to leave gives the others back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _blas(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(self._blas.limit(limits=1))
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread(wanted: bool) -> AbstractContextManager[None]:
    """BLAS's threads gain nothing on small products. On a busy machine they cost tenfold."""
    return _ONE_BLAS_THREAD if wanted else nullcontext()


def small_products(values: Floats) -> AbstractContextManager[None]:
    """For a pass over many rows of few features, in which BLAS's own threads only get in the way.

    It holds for any `n_jobs`, because their number also changes the rounding.
    """
    return one_blas_thread(values.size >= _MANY_FLOATS and values.shape[1] <= _FEW_FEATURES)
