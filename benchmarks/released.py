"""Release 0.4.0 as a peer, taken from the git history.

It and today's code each run in a process of their own, so that neither inherits the other's memory.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT, ROOT = "20936d3", Path(__file__).parents[1]
_SERVER = """
import os, sys, tracemalloc, warnings
import numpy as np, pandas as pd, covhomog as ch
from sklearn.datasets import *
assert os.path.samefile(os.path.dirname(ch.__file__), "covhomog")
warnings.simplefilter("ignore")
def normal(n, p, k):
    return np.random.default_rng(0).standard_normal((n, p)), np.arange(n) * 7919 % 10007 % k
def varying(X, y):
    return X[:, X.std(axis=0) > 0], y
def by_columns(X, y):
    return pd.DataFrame(np.asfortranarray(X)), y
def lazy(X, y):
    import dask.array as da
    return da.from_array(X, (10**5, -1)), da.from_array(y, 10**5)
def schools(n, p, k, n_clusters):
    (X, y), cluster = normal(n, p, k), np.arange(n) % n_clusters
    X += 0.5 * np.random.default_rng(1).standard_normal((n_clusters, p))[cluster]
    return X * np.where(cluster % k, 1, 2)[:, None], cluster % k, cluster
def peak(function):
    tracemalloc.start()
    function()
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return used
answer = ""
for line in sys.stdin:
    exec(line)
    print(answer, flush=True)
"""

Run = Callable[[str], str]


@contextmanager
def _server(folder: str | Path) -> Iterator[Run]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, **pipes) as server:

        def run(statement: str) -> str:
            print(statement, file=server.stdin, flush=True)
            if not (answer := server.stdout.readline()):
                raise RuntimeError(f"The code in {folder} failed on {statement}.")
            return answer

        yield run


def has_release() -> bool:
    try:
        subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Commit {COMMIT} is not at hand, so the comparisons with 0.4.0 are left out.")
        return False
    return True


@contextmanager
def today_and_release() -> Iterator[tuple[Run, Run]]:
    """Two functions that each run one line of code, and return its `answer`."""
    archive = subprocess.check_output(["git", "archive", COMMIT, "covhomog"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with _server(ROOT) as today, _server(folder) as released:
            yield today, released
