"""Walk through many rows in blocks that fit in the processor's cache, on several threads.

The results come in order, so they don't depend on `n_jobs`.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from covhomog._typing import Floats, Ints

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 4  # tasks for each thread. More would only hold their results in memory.
_MANY_FLOATS, _FEW_FEATURES = 2**19, 100


_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    """End a slow task of `map_threads` whose result is no longer wanted, as after Ctrl-C."""
    if (event := _ABANDONED.get()) is not None and event.is_set():
        raise CancelledError


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Generator[Result, None, None]:
    """As `map`. Each call sees the caller's context, such as numpy's error state."""
    items = list(items)
    n_threads = min(effective_n_jobs(n_jobs), len(items)) if len(items) > 1 else 1
    if n_threads == 1:
        yield from map(function, items)
        return
    abandoned = threading.Event()

    def run(item: Item) -> Result:
        _ABANDONED.set(abandoned)
        return function(item)

    with ThreadPoolExecutor(n_threads) as pool:
        waiting: deque[Future[Result]] = deque()
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, run, item))
                if len(waiting) > _AHEAD * n_threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


_LIMITING = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(wanted: bool) -> Iterator[None]:
    """BLAS's threads gain nothing on small products. On a busy machine they cost tenfold.

    Only the thread that set a limit can be sure to lift it. So one fit at a time sets it, and
    those that overlap with that one take it as they find it.
    """
    with ExitStack() as stack:
        if wanted and _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def small_products(values: Floats) -> AbstractContextManager[None]:
    """For a pass over many rows of few features, in which BLAS's own threads only get in the way.

    It holds for any `n_jobs`, because their number also changes the rounding.
    """
    return one_blas_thread(values.size >= _MANY_FLOATS and values.shape[1] <= _FEW_FEATURES)


T = TypeVar("T")

_BLOCK_FLOATS = 2**16
_LEAST_BLOCK_ROWS = 1024
_MOST_BLOCKS_IN_CHUNK = 32
_NARROW = 24  # with fewer features, storing a block by columns pays for the copy


def block_rows(n_features: int) -> int:
    return max(_BLOCK_FLOATS // n_features, _LEAST_BLOCK_ROWS)


def blocks(rows: Floats, length: int | None = None) -> Iterator[Floats]:
    """Views of consecutive rows of an array of shape (..., N, p)."""
    length = length or block_rows(rows.shape[-1])
    for start in range(0, rows.shape[-2], length):
        yield rows[..., start : start + length, :]


def group_positions(codes: Ints, n_groups: int) -> list[Ints]:
    """The positions of each group's rows, in order. Rows with the code -1 are in no group."""
    order, ends = sort_by_group(codes, n_groups)
    return np.split(order, ends[:-1])[1:]


def sort_by_group(codes: Ints, n_groups: int) -> tuple[Ints, Ints]:
    # numpy sorts small integers by radix, in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(-n_groups - 1)), kind="stable")
    return order, np.cumsum(np.bincount(codes + 1, minlength=n_groups + 1))


def take_rows(values: Floats, positions: Ints) -> Floats:
    """A copy of some rows, stored by rows or by columns as `values` is."""
    if values.flags.c_contiguous:
        return values.take(positions, axis=0)
    if values.strides[0] != values.itemsize:
        return values[positions]
    columns = np.empty((values.shape[1], len(positions)))
    for column, out in zip(values.T, columns, strict=True):
        column.take(positions, out=out, mode="clip")
    return columns.T


def map_chunks(
    function: Callable[[dict[int, Floats]], T],
    values: Floats,
    codes: Ints,
    n_groups: int,
    n_jobs: int | None = None,
) -> Iterator[T]:
    """Call `function` on each stretch of rows: a copy of each group's part, free to overwrite."""
    n_rows, n_features = values.shape
    step = block_rows(n_features) * min(max(n_groups, 1), _MOST_BLOCKS_IN_CHUNK)
    if n_features < _NARROW:  # a block is then done so soon that threads would wait on each other
        step *= 2

    def run(start: int) -> T:
        order, ends = sort_by_group(codes[start : start + step], n_groups)
        rows = take_rows(values[start : start + step], order)
        store = np.asfortranarray if n_features < _NARROW else np.asarray
        present = np.flatnonzero(np.diff(ends)).tolist()
        return function({g: store(rows[ends[g] : ends[g + 1]]) for g in present})

    return map_threads(run, range(0, n_rows, step), n_jobs)
