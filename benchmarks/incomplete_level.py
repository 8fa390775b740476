"""Level, power and speed with nan_policy="fiml", and the warning under "omit".

There are four visits with unit variance, and visits i and j correlate 0.7^|i - j|. "By chance"
blanks 15 % of the cells. Under drop-out, 85 % of those who score over 0.8 leave before the next
visit: in the first group, while 7 % of the others leave at random each time, or in all groups.
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import populations
from simulation import grid, options, outcomes, rates, show, simulate

import covhomog as ch
from covhomog._reading.roles import ColumnArguments
from covhomog.base._test import read_for

LAWS = ["normal", "t5", "exponential", "five-point"]
OF_NORMAL_SCORES = {
    "five-point": lambda z: (np.digitize(z, [-1.5, -0.5, 0.5, 1.5]) - 2) / 1.009,
    "skewed five-point": lambda z: (np.digitize(z, [-2, -1.3, -0.5, 0.4]) - 2.917) / 1.033,
    "lognormal": lambda z: (np.exp(z / 2) - 1.133) / 0.604,
}
MECHANISMS = ["by chance", "one group", "all groups"]
DESIGNS = [(30, 30), (100, 100), (100, 30, 30), (30, 50, 80, 120)]
TESTS = {"matrices": ch.HomogeneityTest, "means": ch.MeansTest}


def visits(rng, law, n, p=4):
    """Complete rows. Those made from normal scores have regressions that are not linear."""
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(p), range(p))))
    if law in OF_NORMAL_SCORES:
        return OF_NORMAL_SCORES[law](visits(rng, "normal", n, p))
    rows = getattr(populations, law)(rng, n, p)
    return (rows - (law == "exponential")) @ root.T


def blank(rng, X, groups, mechanism):
    if mechanism == "by chance":
        return np.where(rng.random(X.shape) < 0.15, np.nan, X)
    selective = (groups == 0) | (mechanism == "all groups")
    chances = np.where(selective[:, None], 0.85 * (X[:, :-1] > 0.8), 0.07)
    gone = np.logical_or.accumulate(rng.random(chances.shape) < chances, axis=1)
    return np.column_stack([X[:, 0], np.where(gone, np.nan, X[:, 1:])])


def samples(rng, repeats, law, mechanism, sizes, ratio=1, shift=0, p=4):
    """The last group's matrix is `ratio` times the others', and its means are moved by `shift`."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    for _ in range(repeats):
        X = visits(rng, law, len(groups), p)
        X[groups == groups[-1]] = X[groups == groups[-1]] * np.sqrt(ratio) + shift
        yield blank(rng, X, groups, mechanism), groups


def rejections(rng, repeats, test, policy="fiml", n_resamples=99, **design):
    estimator = TESTS[test](nan_policy=policy, n_resamples=n_resamples)
    return rates(outcomes(estimator, samples(rng, repeats, **design), rng, quick=True))


def by_law(table, *index):
    return table.pivot(index=list(index), columns="law", values=["rejected", "silent"])


def level(repeats):
    cells = grid(test=TESTS, mechanism=MECHANISMS, sizes=DESIGNS, law=LAWS)
    table = simulate(rejections, repeats * 3 // 5, cells)
    show("False alarms", by_law(table, "test", "mechanism", "sizes"))
    show("Over all designs", table.groupby("test").rejected.agg(["min", "mean", "max"]))
    print(f"At most {table.refused.max():.1%} of a design's samples were refused.")
    cells = grid(test=["means"], mechanism=["one group"], sizes=[(30, 80), (80, 30)], law=LAWS)
    table = simulate(rejections, repeats * 3 // 5, [{**cell, "ratio": 3} for cell in cells])
    show("False alarms for means, with unequal matrices", by_law(table, "sizes"))


def bias(repeats):
    """Where drop-out from one group meets a normal model that does not fit."""
    laws, sizes = ["t5", *OF_NORMAL_SCORES], [(100, 100), (300, 300), (1000, 1000)]
    cells = grid(test=TESTS, mechanism=["one group"], sizes=sizes, law=laws)
    show("False alarms", by_law(simulate(rejections, repeats // 4, cells), "test", "sizes"))
    rng, rows, n = np.random.default_rng(0), {}, 200 * repeats
    for law in laws:
        X, groups = next(samples(rng, 1, law, "one group", (n, n)))
        matrices = ch.HomogeneityTest(nan_policy="fiml", n_resamples=1).fit(X, groups)
        means = ch.MeansTest(nan_policy="fiml", calibration="f").fit(X, groups)
        rows[law] = 500 / n * np.array([matrices.parts_.statistic.sum(), means.criterion_])
    show("For each 1,000 rows", pd.DataFrame(rows, ["likelihood ratio", "W"]))


def approximations(repeats):
    cells = grid(mechanism=MECHANISMS, sizes=DESIGNS, law=LAWS)
    table = simulate(_approximate, repeats * 2 // 5, cells).set_index(["mechanism", "sizes", "law"])
    show('False alarms of calibration="f", and of the follow-up tables', table.unstack())
    show("Over all designs", table.agg(["min", "mean", "max"]))


def _approximate(rng, repeats, **design):
    found = []
    for X, groups in samples(rng, repeats, **design):
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                test = ch.MeansTest(nan_policy="fiml", calibration="f").fit(X, groups)
        except ValueError:
            continue
        tables = test.features_table_, test.pairwise_, test.differences_
        pvalues = [test.pvalue_, 1 if warned else test.pvalue_, *(t.pvalue.min() for t in tables)]
        found.append(np.array(pvalues) <= 0.05)
    return dict(
        zip(
            ["f", "silent", "features", "pairs", "differences"], np.mean(found, axis=0), strict=True
        )
    )


def power(repeats):
    common = {"policy": ["fiml", "omit"], "mechanism": ["by chance"], "n_resamples": [199]}
    cells = grid(test=["matrices"], sizes=[(60, 60)], ratio=[1.7], law=LAWS[:2], **common)
    cells += grid(test=["means"], sizes=[(50, 50)], shift=[0.5], law=LAWS[:1], **common)
    table = simulate(rejections, repeats, cells)
    show("Power", table.pivot(index=["test", "law"], columns="policy", values="rejected"))
    for test, change in [
        ("matrices", {"ratio": [1.7, 1 / 1.7]}),
        ("means", {"shift": [0.5, -0.5]}),
    ]:
        cells = grid(test=[test], mechanism=MECHANISMS[:2], sizes=[(100, 30)], **change, law=LAWS)
        table = simulate(rejections, repeats * 3 // 10, cells)
        show(f"Power for {test} in (100, 30)", by_law(table, "mechanism", *change)["rejected"])


def omitted(repeats):
    cells = grid(test=TESTS, policy=["omit"], mechanism=["one group"], sizes=[(100, 100)], law=LAWS)
    show(
        'False alarms under "omit"', by_law(simulate(rejections, repeats * 3 // 10, cells), "test")
    )
    common = {"form": ["wide", "long"], "law": LAWS}
    for mechanism, designs, count in [
        ("by chance", [(100, 100)], repeats),
        ("one group", DESIGNS[:2], repeats * 3 // 10),
    ]:
        table = simulate(_warned, count, grid(mechanism=[mechanism], sizes=designs, **common))
        shares = table.pivot(index=["form", "sizes"], columns="law", values="warned")
        show(f"Warned of drop-out: {mechanism}", shares)


def _warned(rng, repeats, form, **design):
    found = []
    for X, groups in samples(rng, repeats, **design):
        table, keys, clusters = pd.DataFrame(X).assign(arm=groups), ["arm"], None
        if form == "long":
            table = table.reset_index(names="patient").melt(["patient", "arm"], var_name="visit")
            table, keys, clusters = table.dropna(), ["arm", "visit"], "patient"
        arguments = ColumnArguments(clusters=clusters)
        log = read_for(ch.MeansTest(nan_policy="omit"), table, keys, arguments)[1]
        found.append(any(note.code == "dropout" and note.is_caveat for note in log.notes))
    return {"warned": np.mean(found)}


def speed(repeats):
    rng, rows = np.random.default_rng(0), {}
    tables = {"200 x 5, drop-out": next(samples(rng, 1, "normal", "one group", (100, 100), p=5))}
    for n, p in [(3000, 25), (1_000_000, 10)] if repeats > 100 else []:
        X = np.where(rng.random((n, p)) < 0.02, np.nan, visits(rng, "normal", n, p))
        tables[f"{n:,} x {p}, 2 % missing"] = X, np.arange(n) % 2
    for name, table in tables.items():
        for kind in TESTS.values():
            test, start = kind(nan_policy="fiml", random_state=0), time.perf_counter()
            test.fit(*table)
            seconds = time.perf_counter() - start
            tracemalloc.start()
            test.fit(*table)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            null = test.null_distribution_
            rows[name, kind.__name__] = seconds, peak, 0 if null is None else len(null)
    show("Speed", pd.DataFrame(rows, ["seconds", "MB beyond X", "resamples"]).T)


PARTS = {part.__name__: part for part in (level, bias, approximations, power, omitted, speed)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = options(__doc__, PARTS)
    for name in given.only:
        PARTS[name](5 if given.quick else 1000)
