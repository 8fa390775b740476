"""Level, power and speed with clusters and weights, and the warnings for those who name none."""

import re
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from populations import SETTINGS
from scipy import signal
from simulation import grid, options, show, simulate

import covhomog as ch
from covhomog._reading.roles import ColumnArguments
from covhomog.base._test import read_for, run_test

POPULATIONS = ["normal", "t5", "exponential", "five-point"]


class Design(NamedTuple):
    groups: np.ndarray
    clusters: np.ndarray | None = None
    correlation: float = 0.3  # of two rows in one cluster
    weights: Callable[[Generator, int], np.ndarray] | None = None
    covariates: int = 0  # that describe whole clusters, or rows
    p: int = 3
    special: str = ""


def nested(*sizes: list[int], **options: Any) -> Design:
    """For each group, the sizes of its clusters."""
    every = np.concatenate(sizes)
    groups = np.repeat(np.arange(len(sizes)), [sum(each) for each in sizes])
    return Design(groups, np.repeat(np.arange(len(every)), every), **options)


def crossed(cells: list[list[int]], **options: Any) -> Design:
    """For each cluster, its rows in each group."""
    clusters, groups = (
        np.repeat(axis.ravel(), np.ravel(cells)) for axis in np.indices(np.shape(cells))
    )
    return Design(groups, clusters, **options)


def lognormal(sigma: float) -> Callable[[Generator, int], np.ndarray]:
    return lambda rng, n: rng.lognormal(sigma=sigma, size=n)


UNEVEN = [1, 2, 2, 3, 3, 4, 5, 6, 8, 10, 14, 20, 30, 60, 150]
TWO = np.arange(300) // 150
DESIGNS = {
    "20 x 10": nested([10] * 20, [10] * 20),
    "three groups of 10 x 10": nested(*[[10] * 10] * 3),
    "15 clusters of 1 to 150": nested(UNEVEN, UNEVEN),
    "10 x 30 beside 100 x 3": nested([30] * 10, [3] * 100),
    "10 x 20 beside three of 50 x 2": nested([20] * 10, *[[2] * 50] * 3),
    "10 x 10, 10 features": nested([10] * 10, [10] * 10, p=10),
    "10 pairs": crossed([[1, 1]] * 10, correlation=0.8),
    "30 pairs": crossed([[1, 1]] * 30, correlation=0.8),
    "partly paired": crossed([[1, 1]] * 15 + [[1, 0]] * 20 + [[0, 1]] * 8, correlation=0.8),
    "five visits": crossed([[1] * 5] * 30, correlation=0.8, special="fading"),
    "two arms, two visits": crossed([[1, 1, 0, 0]] * 15 + [[0, 0, 1, 1]] * 15, correlation=0.6),
    "both groups in each cluster": crossed([[j + 2, 18 - j] for j in range(15)]),
    "12 x 10, four covariates": nested([10] * 12, [10] * 12, covariates=4),
    "weights": Design(TWO, weights=lognormal(0.7)),
    "very uneven weights": Design(TWO, weights=lognormal(1.5)),
    "oversampled stratum": Design(TWO, special="stratum"),
    "weights and covariates": Design(TWO, weights=lognormal(0.7), covariates=2),
    "20 x 10, weights, covariates": nested(
        [10] * 20, [10] * 20, weights=lognormal(0.7), covariates=2
    ),
}
FEW = {
    "three groups of 5 x 20": nested(*[[20] * 5] * 3),
    "6 x 40 beside 200 x 2": nested([40] * 6, [2] * 200),
    "4 x 20 beside 20 x 20": nested([20] * 4, [20] * 20),
}
LARGE = {
    "60 x 5": nested([5] * 60, [5] * 60),
    "500 x 2 beside 1,500 x 2": nested([2] * 500, [2] * 1500),
    "600 pairs": crossed([[1, 1]] * 600, correlation=0.8),
    "40 weighted rows beside 3,000": Design(
        (np.arange(3040) >= 40).astype(int), weights=lognormal(0.5)
    ),
}
FOR_POWER = {
    "20 x 10, independent": DESIGNS["20 x 10"]._replace(correlation=0),
    "15 clusters of 1 to 150, independent": DESIGNS["15 clusters of 1 to 150"]._replace(
        correlation=0
    ),
    "15 clusters of 5 to 35, independent": nested(
        *[[5, 5, 5, 6, 6, 7, 8, 9, 10, 12, 15, 20, 27, 30, 35]] * 2, correlation=0
    ),
    "15 x 20 of both groups, independent": crossed([[10, 10]] * 15, correlation=0),
}
EVERY = DESIGNS | FEW | LARGE | FOR_POWER


def draw(rng: Generator, design: Design, population: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Rows whose groups have one law, and the arguments that describe them."""
    law = SETTINGS["normal" if population == "five-point" else population][0]
    n, p, share = len(design.groups), design.p, design.correlation
    X, arguments = law(rng, n, p), {}
    units = np.arange(n) if design.clusters is None else design.clusters
    if design.special == "fading":
        X = X.reshape(-1, 5, p) - (population == "exponential")
        history = law(rng, 12 * len(X), p).reshape(12, -1, p) - (population == "exponential")
        last = np.tensordot(np.sqrt(1 - share**2) * share ** np.arange(12), history, 1)
        for visit in range(5):
            X[:, visit] = last = share * last + np.sqrt(1 - share**2) * X[:, visit]
        X = X.reshape(n, p)
    elif design.clusters is not None:
        X = np.sqrt(1 - share) * X + np.sqrt(share) * law(rng, units.max() + 1, p)[units]
    if population == "five-point":
        X = np.digitize(X, [-1.8, -1, -0.2, 0.7]).astype(float)
    if design.special == "stratum":  # a fifth of the population, and three fifths of one sample
        chance = np.where(design.groups == 1, 0.6, 0.2)
        wide = rng.random(n) < chance
        X = X * np.where(wide, 2, 1)[:, None]
        arguments["weights"] = np.where(wide, 0.2 / chance, 0.8 / (1 - chance))
    if design.weights:
        arguments["weights"] = design.weights(rng, n)
    if design.covariates:
        values = rng.normal(size=(units.max() + 1, design.covariates))[units]
        arguments["covariates"] = values + 0.5 * design.groups[:, None]
        X = X + arguments["covariates"].sum(axis=1, keepdims=True)
    return X, arguments | {"clusters": design.clusters}


def fit(test: Any, X: np.ndarray, y: np.ndarray, arguments: dict) -> tuple[bool, bool]:
    """Whether it rejects, and whether it warns."""
    try:
        notes = run_test(
            test, *read_for(test, X, y, ColumnArguments(**arguments)), pvalue_only=True
        )
    except ch.InsufficientDataError:  # five-point scores can be constant in so few rows
        return False, True
    return test.pvalue_ <= 0.05, bool(notes.warnings)


def level(rng: Generator, repeats: int, test: str, design: str, population: str) -> dict:
    chosen, results = EVERY[design], []
    for _ in range(repeats):
        X, arguments = draw(rng, chosen, population)
        results.append(
            fit(getattr(ch, test)(n_resamples=99, random_state=rng), X, chosen.groups, arguments)
        )
    rejected, warned = np.array(results).T
    return {"rejected": rejected.mean(), "silent": np.mean(rejected & ~warned)}


def power(
    rng: Generator, repeats: int, test: str, design: str, change: float, changed: tuple[int, ...]
) -> dict:
    """`change` multiplies these groups' matrix, or for MeansTest is added to their means."""
    chosen, results = EVERY[design], []
    last = np.isin(chosen.groups, changed)[:, None]
    for _ in range(repeats):
        X, arguments = draw(rng, chosen, "normal")
        X = X + change * last if test == "MeansTest" else X * np.sqrt(change) ** last
        estimator = getattr(ch, test)(n_resamples=199, random_state=rng)
        ways = [arguments, {}] if chosen.correlation == 0 or design == "30 pairs" else [arguments]
        results.append([fit(estimator, X, chosen.groups, way)[0] for way in ways])
    return dict(zip(["named", "ignored"], np.mean(results, axis=0), strict=False))


def follow_ups(rng: Generator, repeats: int, design: str, population: str) -> dict:
    chosen, found = EVERY[design], []
    for _ in range(repeats):
        X, arguments = draw(rng, chosen, population)
        test = ch.MeansTest(n_resamples=99, random_state=rng).fit(X, chosen.groups, **arguments)
        tables = [test.pairwise_, test.features_table_, test.differences_]
        found.append([test.pvalue_ <= 0.05, *((each.pvalue <= 0.05).any() for each in tables)])
    return dict(
        zip(["overall", "pairs", "features", "differences"], np.mean(found, axis=0), strict=True)
    )


def series(rng: Generator, repeats: int, test: str, rows: int, persistence: float) -> dict:
    """Two stretches of one autoregressive series, alone and with the blocks of its warning."""
    found = []
    for _ in range(repeats):
        X = signal.lfilter([1], [1, -persistence], rng.normal(size=(rows + 100, 2)), axis=0)[100:]
        fitted = getattr(ch, test)(n_resamples=199, random_state=rng)
        alone = fitted.fit(X, y := np.arange(rows) < rows / 2).pvalue_
        if length := re.search(r"\) // (\d+)", " ".join(fitted.notes_)):
            fitted.fit(X, y, clusters=np.arange(rows) // int(length[1]))
        found.append([alone <= 0.05, fitted.pvalue_ <= 0.05])
    return dict(zip(["alone", "in blocks"], np.mean(found, axis=0), strict=True))


def suspicion(rng: Generator, repeats: int, design: str, population: str, table: str) -> dict:
    """How often a fit that names no clusters is told that it should."""
    chosen = EVERY.get(design) or Design(np.repeat([0, 1, 2], int(design.split()[0])))
    warned = []
    for _ in range(repeats):
        frame = (
            pd.DataFrame(draw(rng, chosen, population)[0]).add_prefix("x").assign(g=chosen.groups)
        )
        features, n = list(frame.columns[:-1]), len(frame)
        if table == "more columns":
            frame = frame.assign(
                town=rng.integers(15, size=n) if chosen.clusters is None else chosen.clusters,
                age=np.round(40 + 5 * frame.x0 + rng.normal(0, 5, n)),
                job=rng.choice(list("abcdefghijkl"), n),
            ).sample(frac=1, random_state=rng)
        log = read_for(
            ch.BoxMTest(),
            frame.round(1) if table == "rounded" else frame,
            "g",
            ColumnArguments(features),
        )[1]
        warned.append(bool(log.notes))
    return {"warned": np.mean(warned)}


def speed(quick: bool) -> None:
    def seconds(test: Any, *data: Any, **arguments: Any) -> float:
        times = []
        for _ in range(1 if quick else 3):
            start = time.perf_counter()
            test.fit(*data, **arguments)
            times.append(time.perf_counter() - start)
        return float(np.median(times))

    rng, n = np.random.default_rng(0), 100_000 if quick else 10**6
    X, y, weights = rng.normal(size=(n, 10)), rng.integers(3, size=n), rng.lognormal(size=n)
    clusters = rng.integers(1000, size=100_000)
    for test in (ch.HomogeneityTest(), ch.MeansTest()):
        name, weighted = type(test).__name__, seconds(test, X, y, weights=weights)
        print(
            f"{name}, {n:,} weighted rows: {weighted:.2f} s, {weighted / seconds(test, X, y):.1f} "
            "times unweighted"
        )
        for kind, groups in (
            {}
            if quick
            else {
                "2 groups": clusters % 2,
                "10 groups": clusters % 10,
                "3 groups in each": y[:100_000],
            }.items()
        ):
            print(
                f"{name}, 1,000 clusters, {kind}: "
                f"{seconds(test, X[:100000], groups, clusters=clusters):.1f} s"
            )


def show_levels(designs: dict, repeats: int) -> None:
    cells = grid(test=["HomogeneityTest", "MeansTest"], design=designs, population=POPULATIONS)
    for test, table in simulate(level, repeats, cells).groupby("test"):
        wide = table.pivot_table(["rejected", "silent"], "design", "population", sort=False)
        show(f"{test}: true nulls rejected, and with no warning", wide)


POWER = [
    *(("HomogeneityTest", "30 pairs", change, (1,)) for change in (1.5, 1 / 1.5)),
    ("HomogeneityTest", "20 x 10", 1.6, (1,)),
    ("HomogeneityTest", "20 x 10, independent", 1.3, (1,)),
    ("HomogeneityTest", "15 clusters of 1 to 150, independent", 1.3, (1,)),
    ("HomogeneityTest", "15 clusters of 5 to 35, independent", 1.3, (1,)),
    ("HomogeneityTest", "15 x 20 of both groups, independent", 1.4, (1,)),
    ("HomogeneityTest", "two arms, two visits", 3, (2, 3)),
    *(
        ("HomogeneityTest", design, change, (0,))
        for design in ["10 x 30 beside 100 x 3", "40 weighted rows beside 3,000"]
        for change in (1.7, 0.6)
    ),
    ("MeansTest", "20 x 10, independent", 0.18, (1,)),
    ("MeansTest", "30 pairs", 0.25, (1,)),
    *(("MeansTest", "10 x 30 beside 100 x 3", change, (0,)) for change in (0.5, -0.5)),
]


if __name__ == "__main__":
    arguments = options(
        __doc__, ["level", "large", "power", "tables", "warnings", "blocks", "speed"]
    )
    quick = arguments.quick
    warnings.simplefilter("ignore")
    if "level" in arguments.only:
        show_levels(DESIGNS | FEW, 2 if quick else 1000)
    if "large" in arguments.only:
        show_levels(LARGE, 2 if quick else 600)
    if "power" in arguments.only:
        cells = [
            dict(zip(["test", "design", "change", "changed"], each, strict=True)) for each in POWER
        ]
        show("Power on normal data", simulate(power, 2 if quick else 600, cells), index=False)
    if "tables" in arguments.only:
        names = [
            "three groups of 10 x 10",
            "15 clusters of 1 to 150",
            "partly paired",
            "two arms, two visits",
            "12 x 10, four covariates",
            "weights",
        ]
        table = simulate(
            follow_ups, 2 if quick else 600, grid(design=names, population=["normal", "t5"])
        )
        show("MeansTest's follow-up tables: false findings", table, index=False)
    if "warnings" in arguments.only:
        names = ["10 independent", "50 independent", "500 independent", "20 x 10", "30 pairs"]
        cells = grid(
            design=names, table=["as drawn", "rounded", "more columns"], population=POPULATIONS
        )
        table = simulate(suspicion, 2 if quick else 500, cells)
        show(
            "Told to name clusters",
            table.pivot_table("warned", ["design", "table"], "population", sort=False),
        )
    if "blocks" in arguments.only:
        cells = grid(
            test=["HomogeneityTest", "MeansTest"], rows=[400, 2000], persistence=[0.5, 0.9]
        )
        show("A series in blocks", simulate(series, 2 if quick else 500, cells), index=False)
    if "speed" in arguments.only:
        speed(quick)
