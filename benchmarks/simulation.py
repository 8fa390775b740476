"""What the simulation scripts share: options, seeds, progress, and comparison with a paper."""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from tqdm import tqdm

from covhomog.base._test import read_for, run_test


def options(
    description: str | None, parts: Iterable[str] = (), **subsets: Iterable[str]
) -> argparse.Namespace:
    """``--only`` picks among the parts, and each further keyword makes such an option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a rough run of under a minute")
    for name, choices in {"only": parts, **subsets}.items():
        if choices:
            parser.add_argument(f"--{name}", nargs="+", choices=[*choices], default=[*choices])
    return parser.parse_args()


def _run_cell(function: Callable[..., Any], cell: dict[str, Any], repeats: int) -> list[dict]:
    # The seed comes from the cell, so its result doesn't depend on the rest of the grid.
    rng = np.random.default_rng(zlib.crc32(repr(cell).encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = function(rng, repeats, **cell)
    return [{**cell, **row} for row in (result if isinstance(result, list) else [result])]


def simulate(
    function: Callable[..., Any], repeats: int, cells: Iterable[dict[str, Any]]
) -> pd.DataFrame:
    """Call ``function(rng, repeats, **cell)`` on all cores. It returns one row or a list."""
    cells, start = list(cells), time.perf_counter()
    tasks = (delayed(_run_cell)(function, cell, repeats) for cell in cells)
    results = Parallel(n_jobs=-1, return_as="generator", batch_size=1)(tasks)
    progress = tqdm(results, total=len(cells), leave=False, mininterval=5)
    table = pd.DataFrame([row for rows in progress for row in rows])
    print(f"[{len(cells)} cells, {repeats:,} samples each, {time.perf_counter() - start:.0f} s]")
    return table


def outcomes(
    test: Any, samples: Iterable[tuple[Any, ...]], rng: np.random.Generator, *, quick: bool = False
) -> pd.DataFrame:
    """Fit each sample. Returns its p-value and statistic, and whether the fit had a caveat.

    A caveat is a warning wherever the test rejects. `quick` leaves out the tables of a fit.
    """
    test, rows = clone(test).set_params(random_state=rng), []
    for X, *labels in samples:
        try:
            notes = run_test(test, *read_for(test, X, next(iter(labels), None)), pvalue_only=quick)
            rows.append((test.pvalue_, test.statistic_, bool(notes.caveats)))
        except ValueError:  # the test refused the sample, as for an exact fit
            rows.append((np.nan, np.nan, False))
    return pd.DataFrame(rows, columns=["pvalue", "statistic", "warned"])


def quick_rates(
    test: Any, samples: Iterable[tuple[Any, ...]], rng: np.random.Generator
) -> dict[str, float]:
    return rates(outcomes(test, samples, rng, quick=True))


def rates(results: pd.DataFrame) -> dict[str, float]:
    """The shares rejected at 5 %, warned, and rejected with no warning, among those tested."""
    tested = results.dropna(subset="pvalue")
    rejected = tested.pvalue <= 0.05
    return {
        "rejected": rejected.mean(),
        "warned": tested.warned.mean(),
        "silent": (rejected & ~tested.warned).mean(),
        "refused": 1 - len(tested) / len(results),
    }


def grid(**axes: Iterable[Any]) -> list[dict[str, Any]]:
    cells: list[dict[str, Any]] = [{}]
    for name, values in axes.items():
        cells = [{**cell, name: value} for cell in cells for value in values]
    return cells


def show(title: str, table: pd.DataFrame, index: bool = True) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, index=index)}\n", flush=True)


def compare(title: str, table: pd.DataFrame, repeats: int, paper_repeats: int) -> pd.DataFrame:
    """Print the rates in columns `paper` and `ours`, and count those that agree."""
    rate = (table.ours * repeats + table.paper * paper_repeats) / (repeats + paper_repeats)
    error = np.sqrt(rate * (1 - rate) * (1 / repeats + 1 / paper_repeats))
    table = table.assign(error=error, agrees=(table.ours - table.paper).abs() <= 3 * error)
    show(title, table, index=False)
    print(f"{title}: {table.agrees.sum()} of {len(table)} cells within three standard errors")
    return table
