"""The level and power of the tests that ask how the matrices differ, and of ScatterRankTest.

A size has 1,000 samples with 59 resamples, and a power 400 with 199. The classical χ²'s power is
taken at the p-value that 5 % of its true nulls reach.
"""

import time

import numpy as np
from populations import BANK, draw
from simulation import grid, options, outcomes, quick_rates, show, simulate
from sklearn.datasets import load_iris

import covhomog as ch

TESTS = {
    "correlation": ch.CorrelationTest,
    "proportional": ch.ProportionalityTest,
    "components": ch.CommonComponentsTest,
    "rank": ch.ScatterRankTest,
}
PATTERNS = list(TESTS)[:3]
POPULATIONS = ["normal", "t5", "contaminated", "exponential", "five-point"]
DESIGNS = [(20, 20, 20), (50, 50, 50), (100, 20)]


def root(test, g, p, change):
    """What group g's rows are multiplied by. With `change` at 0 the test's hypothesis holds."""
    matrix = 0.6 * np.eye(p) + 0.4
    if test == "components":
        turn = np.eye(p)
        turn[:2, :2] = [[np.cos(change), np.sin(change)], [-np.sin(change), np.cos(change)]]
        axes = np.linalg.qr(np.vander(np.arange(1.0, p + 1)))[0]
        return np.sqrt((3.0 + g % 3) ** -np.arange(p))[:, None] * turn @ axes * (1 + g % 3)
    if change:
        matrix[0, 1] = matrix[1, 0] = 0.4 + change
    spreads = {"correlation": 1 + (g + np.arange(p)) % 3, "proportional": 1 + g % 3, "rank": 1}
    return np.linalg.cholesky(matrix).T * spreads[test]


def samples(rng, repeats, test, setting, sizes, p, change=0):
    roots = [root(test, g, p, change * (g == len(sizes) - 1)) for g in range(len(sizes))]
    for _ in range(repeats):
        X, y = draw(rng, setting, sizes, p)
        yield np.concatenate([X[y == g] @ each for g, each in enumerate(roots)]), y


def rejected(rng, repeats, test, setting, sizes, p, change=0):
    drawn = list(samples(rng, repeats, test, setting, sizes, p, change))
    default = quick_rates(TESTS[test](n_resamples=199 if change else 59), drawn, rng)
    if sum(sizes) > 500:
        return {"default": default["rejected"], "silent": default["silent"]}
    classical = TESTS[test](calibration="chi2")
    chi2 = quick_rates(classical, drawn, rng)["rejected"]
    if change:
        nulls = samples(rng, 2 * repeats, test, setting, sizes, p)
        level = outcomes(classical, nulls, rng).pvalue.quantile(0.05)
        chi2 = np.mean(outcomes(classical, drawn, rng).pvalue <= level)
    return {"default": default["rejected"], "silent": default["silent"], "chi2": chi2}


def tables(rng, repeats, setting, sizes):
    """Whether one changed correlation is found, and any other. And the factors' coverage."""
    found, covered = [], []
    for sample in samples(rng, repeats, "correlation", setting, sizes, 4, -0.6):
        table = ch.CorrelationTest(n_resamples=199, random_state=rng).fit(*sample).comparisons_
        changed, flagged = table.feature_b == 1, table.pvalue <= 0.05
        found.append([flagged[changed].any(), flagged[~changed].any()])
    for sample in samples(rng, repeats, "proportional", setting, sizes, 4):
        row = ch.ProportionalityTest(calibration="chi2").fit(*sample).scales_table_.iloc[1]
        covered.append(row.lower < 4 < row.upper)
    shares = [*np.mean(found, axis=0), np.mean(covered)]
    return dict(zip(["changed correlation", "any other", "factor covered"], shares, strict=True))


def rank_power(rng, repeats, setting, sizes, change):
    last = {**BANK, "1.6 times": lambda p: 1.6 * np.eye(p)}[change](5)
    drawn = [draw(rng, setting, sizes, 5, last) for _ in range(repeats)]
    tests = {
        kind.__name__: kind(n_resamples=199) for kind in (ch.ScatterRankTest, ch.HomogeneityTest)
    }
    return {name: quick_rates(test, drawn, rng)["rejected"] for name, test in tests.items()}


def seconds(test, data, repeats):
    taken = []
    for _ in range(repeats):
        start = time.process_time()
        test.fit(*data)
        taken.append(time.process_time() - start)
    return np.median(taken)


def speed(rng, repeats, rows):
    """Time over that of the combined test's permutations on iris, or of Box's M on many rows."""
    data = load_iris(return_X_y=True)
    peer = ch.HomogeneityTest(method="combined", calibration="permutation")
    if rows:
        data, peer = (rng.normal(size=(rows, 10)), rng.integers(3, size=rows)), ch.BoxMTest()
    unit = seconds(peer, data, repeats)
    return {name: seconds(kind(), data, repeats) / unit for name, kind in TESTS.items()}


if __name__ == "__main__":
    arguments = options(
        __doc__, ["size", "power", "rank", "tables", "other", "wide", "large", "speed"], test=TESTS
    )
    tests = arguments.test  # for "size" and "power"
    size, power = (2, 2) if arguments.quick else (1000, 400)
    if "size" in arguments.only:
        cells = grid(test=tests, setting=POPULATIONS, sizes=DESIGNS, p=[3, 5])
        cells += grid(test={"rank"} & {*tests}, setting=["Cauchy"], sizes=DESIGNS, p=[3, 5])
        table = simulate(rejected, size, cells)
        for name in ("default", "chi2"):
            show(name, table.pivot(index=["test", "sizes", "p"], columns="setting", values=name))
    if "power" in arguments.only:
        cells = grid(
            test=[name for name in PATTERNS if name in tests],
            setting=["normal"],
            sizes=DESIGNS[1:],
            p=[3, 5],
            change=[-0.4, 0.3],
        )
        show("Power", simulate(rejected, power, cells), False)
    if "rank" in arguments.only:
        settings, changes = ["normal", "contaminated"], ["1.6 times", *list(BANK)[1:]]
        table = simulate(
            rank_power, power, grid(setting=settings, sizes=DESIGNS[1:], change=changes)
        )
        show("Power of the rank test", table, False)
    if "tables" in arguments.only:
        cells = grid(setting=["normal", "t5", "exponential"], sizes=DESIGNS)
        show("comparisons_ and scales_table_", simulate(tables, size, cells), False)
    if "other" in arguments.only:
        cells = grid(test=TESTS, setting=["normal", "t5"], sizes=[(10,) * 10], p=[3])
        cells += grid(
            test=TESTS, setting=["one group t5", "sparse counts"], sizes=[(50,) * 3], p=[3]
        )
        cells += grid(
            test=["rank"], setting=["five-point"], sizes=[(50,) * 3, (500,) * 2], p=[1, 2]
        )
        show("Many groups, unequal tails and ties", simulate(rejected, size, cells), False)
    if "wide" in arguments.only:
        shape = {
            "test": ["components"],
            "setting": ["normal", "t5"],
            "sizes": [(100, 60)],
            "p": [10],
        }
        show("Size with ten features", simulate(rejected, size, grid(**shape)), False)
        show("Its power", simulate(rejected, power, grid(**shape, change=[-0.5, 0.5])), False)
    if "large" in arguments.only:
        settings, designs = ["t5", "exponential"], [(5000, 200), (5000, 30)]
        cells = grid(test=TESTS, setting=settings, sizes=designs, p=[3])
        show("Size in large groups", simulate(rejected, size, cells), False)
        cells = grid(test=TESTS, setting=["t5"], sizes=designs[:1], p=[3], change=[-0.25, 0.25])
        show("Power in large groups", simulate(rejected, power, cells), False)
    if "speed" in arguments.only:
        for rows in (0, 10**4 if arguments.quick else 10**6):
            show("Time", simulate(speed, 1 if arguments.quick else 7, grid(rows=[rows])), False)
