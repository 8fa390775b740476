"""CovarianceMonitor on real tables with all their columns, and its speed beside stacking by hand.

A table's rows are split at random into a reference and one batch. The batch is left clean, or one
of its columns with ten or more distinct values is put in other units or stuck at its first value.
"""

import pickle
import time

import numpy as np
import pandas as pd
from real_tables import has_tables, read_table, table_names
from simulation import options, show, simulate

from covhomog import CovarianceMonitor, HomogeneityTest

CASES = [(50, "clean"), (1000, "clean"), (200, "times 1,000"), (200, "over 1,000"), (200, "stuck")]
FAULTS = {
    "times 1,000": lambda column: column * 1000.0,
    "over 1,000": lambda column: column / 1000,
    "stuck": lambda column: column.iloc[0],
}


def alarms(rng, repeats, collection, table):
    frame = read_table(collection, table)
    if frame is None:
        return []
    frame = frame.drop(columns="rownames", errors="ignore").replace([np.inf, -np.inf], np.nan)
    frame = frame.loc[:, frame.isna().mean() <= 0.5]
    frame, found = frame.dropna(subset=frame.select_dtypes("number").columns), []
    for size, fault in CASES:
        for _ in range(repeats * (3 if size == 1000 else 1) if len(frame) >= 2 * size else 0):
            rows = frame.sample(min(len(frame), size + 20_000), random_state=rng)
            batch, name = rows[:size].copy(), None
            try:
                monitor = CovarianceMonitor(nan_policy="omit", random_state=rng).fit(rows[size:])
            except ValueError:  # it has no numeric column, or one with stray text
                return found
            if fault != "clean":
                numeric = rows[monitor.features_].select_dtypes("number")
                if not len(varied := numeric.columns[numeric.nunique() >= 10]):
                    break
                name = rng.choice(varied)
                batch[name] = FAULTS[fault](batch[name])
            row = monitor.compare({"new": batch}).iloc[0]  # a stray cell leaves it untested
            if not np.isnan(row.pvalue):
                right = row.rejected and name in (None, row.feature)
                found.append(
                    {"rows": size, "batch": fault, "rejected": row.rejected, "named": right}
                )
    return found


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def speed(n_batches, n_large):
    rng = np.random.default_rng(0)
    reference = pd.DataFrame(rng.normal(size=(20_000, 10))).add_prefix("x")
    new = pd.DataFrame(rng.normal(size=(500 * n_batches, 10))).add_prefix("x")
    days = np.repeat(range(n_batches), 500)

    def by_hand():
        for _, batch in new.groupby(days):
            stacked = pd.concat(
                [reference.assign(part="reference"), batch.assign(part="batch")], ignore_index=True
            )
            HomogeneityTest(random_state=0).fit(stacked, "part")

    def monitored(n_jobs):
        return CovarianceMonitor(random_state=0, n_jobs=n_jobs).fit(reference).compare(new, days)

    large, monitor = rng.normal(size=(n_large, 10)), CovarianceMonitor(random_state=0)
    one, first, two = (seconds(lambda n=n: monitored(n)) for n in (1, 2, 2))
    tested = seconds(lambda: HomogeneityTest(random_state=0).fit(large, np.arange(n_large) % 2))
    return pd.Series(
        {
            "seconds for the batches": one,
            "by hand over the monitor": seconds(by_hand) / one,
            "one process over two, starting them": one / first,
            "one process over two, once started": one / two,
            "a large fit over one default test": seconds(lambda: monitor.fit(large)) / tested,
            "megabytes of its pickle": len(pickle.dumps(monitor)) / 1e6,
        }
    )


if __name__ == "__main__":
    arguments = options(__doc__, ["alarms", "speed"])
    if "alarms" in arguments.only and has_tables():
        cells = [{"collection": collection, "table": name} for collection, name in table_names()]
        found = simulate(
            alarms, 1 if arguments.quick else 4, cells[:8] if arguments.quick else cells
        )
        rates = found.astype({"rejected": float, "named": float}).groupby(["batch", "rows"])
        show("Shares of batches", rates[["rejected", "named"]].mean().assign(batches=rates.size()))
    if "speed" in arguments.only:
        show("Speed", speed(*((4, 30_000) if arguments.quick else (200, 1_000_000))).to_frame(""))
