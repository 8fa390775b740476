"""Run whole fits side by side. Small fits spend their time in Python, so threads gain nothing."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from sklearn.utils.parallel import Parallel, delayed

Task = TypeVar("Task")
Done = TypeVar("Done")


def map_processes(
    function: Callable[[Task], Done], tasks: Iterable[Task], n_jobs: int | None
) -> Iterator[Done]:
    """Map a function on joblib's workers, and yield the results in order."""
    if n_jobs in (None, 1):
        return map(function, tasks)
    return Parallel(n_jobs, return_as="generator")(delayed(function)(task) for task in tasks)
