"""Run whole fits side by side. Small fits spend their time in Python, so threads gain nothing."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils import parallel

Task = TypeVar("Task")
Done = TypeVar("Done")


def _in_worker(function: Callable[[Task], Done], task: Task) -> Done:
    # Until a process has freed one large block, glibc gives every array of a few megabytes back to
    # the system (see M_MMAP_THRESHOLD in mallopt). That cost a new worker 30 % of its time.
    np.empty(2**21)
    return function(task)


def map_processes(
    function: Callable[[Task], Done], tasks: Iterable[Task], n_jobs: int | None
) -> Iterator[Done]:
    """Map a function on the workers of joblib's active backend, and yield the results in order."""
    if n_jobs in (None, 1):
        return map(function, tasks)
    backend, config = get_active_backend()[0], get_config()
    form = "generator" if backend.supports_return_generator else "list"
    if not getattr(backend, "uses_threads", False):
        calls = (parallel.delayed(_in_worker)(function, task) for task in tasks)
        return iter(parallel.Parallel(n_jobs, return_as=form)(calls))

    # scikit-learn's wrapper also swaps the warning filters, which threads share and would corrupt.
    def configured(task: Task) -> Done:
        with config_context(**config):
            return function(task)

    return iter(joblib.Parallel(n_jobs, return_as=form)(map(joblib.delayed(configured), tasks)))
