"""Release 0.1.0 as a peer: taken from the git history, and run in a process of its own."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "08f98d0"
_SERVER = """
import sys, warnings
sys.path.insert(0, "src")
import covhomog as ch
from sklearn import datasets
assert ch.__version__ == "0.1.0"
warnings.simplefilter("ignore")
names = ["iris", "wine", "breast_cancer"]
data = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
for line in sys.stdin:
    eval(line)
    print(flush=True)
"""


@contextmanager
def first_release() -> Iterator[Callable[[str], None] | None]:
    """A function that has 0.1.0 evaluate an expression in `ch` and `data`, and waits for it."""
    try:
        command = ["git", "archive", COMMIT, "src"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    except (OSError, subprocess.CalledProcessError):
        print(f"Commit {COMMIT} is not at hand, so the comparisons with 0.1.0 are left out.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, **pipes) as server:

            def run(expression: str) -> None:
                print(expression, file=server.stdin, flush=True)
                if not server.stdout.readline():
                    raise RuntimeError(f"Release 0.1.0 failed on {expression}.")

            run("None")  # wait for its imports
            yield run
