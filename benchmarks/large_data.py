"""100 million rows by 10 features on a local Dask cluster: time, memory and a second worker."""

import resource
import sys
import time

import dask.array as da
from distributed import Client, LocalCluster
from simulation import options

from covhomog import BoxMTest, HomogeneityTest, MeansTest

CHUNK = 500_000


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def seconds(test, n_rows: int) -> float:
    rng = da.random.default_rng(0)
    X = rng.standard_normal((n_rows, 10), chunks=(CHUNK, 10))
    groups = rng.integers(3, size=n_rows, chunks=CHUNK)
    start = time.perf_counter()
    test.fit(X, groups)
    return time.perf_counter() - start


if __name__ == "__main__":
    most = 4 * CHUNK if options(__doc__).quick else 10**8
    for n_workers, sizes in [(1, [most // 4]), (2, [most // 4, most])]:
        settings = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "threads_per_worker": 1,
        }
        with LocalCluster(n_workers=n_workers, **settings) as cluster, Client(cluster) as client:
            seconds(BoxMTest(), 2 * CHUNK)  # the workers import the package here
            for test in (BoxMTest(), MeansTest(), HomogeneityTest()):
                for n_rows in sizes:
                    taken = seconds(test, n_rows)
                    print(
                        f"{type(test).__name__:<16}{n_workers} worker(s) {n_rows:>12,} rows "
                        f"{taken:>6.1f} s, {1e9 * taken / n_rows:>5.0f} ns a row, "
                        f"p = {test.pvalue_:.3f}",
                        flush=True,
                    )
            workers = max(client.run(peak_megabytes).values())
            print(f"Peak memory: client {peak_megabytes():.0f} MB, largest worker {workers:.0f} MB")
