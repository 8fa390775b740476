"""Show the progress of long work, with tqdm where it is installed."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, total: int | None, shown: bool) -> Iterator[Callable[[int], object]]:
    """A function to call with the size of each part that is done. `total` is None if unknown."""
    if not shown:
        yield lambda size: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        pass
    else:
        with tqdm(total=total, desc=label) as bar:
            yield bar.update
        return
    done, goal = 0, "" if total is None else f"/{total}"

    def advance(size: int) -> None:
        nonlocal done
        done += size
        print(f"\r{label}: {done}{goal}", end="", file=sys.stderr)

    try:
        yield advance
    finally:
        print(file=sys.stderr)
