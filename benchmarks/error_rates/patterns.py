"""The level and power of the tests that ask how the matrices differ, and of ScatterRankTest.

A size is measured with 59 resamples, and a power with 199. The classical χ²'s power is taken at
the p-value that 5 % of its true nulls reach.
"""

import numpy as np

import covhomog as ch
from benchmarks.common.parts import at_least, at_most
from benchmarks.common.populations import BANK, draw
from benchmarks.common.simulation import grid, outcomes, quick_rates, simulated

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


def level_part(test, most):
    settings = POPULATIONS + ["Cauchy"] * (test == "rank")
    return simulated(
        rejected,
        1000,
        grid(test=[test], setting=settings, sizes=DESIGNS, p=[3, 5]),
        at_most(most, "default"),
    )


TEN_FEATURES = {
    "test": ["components"],
    "setting": ["normal", "t5"],
    "sizes": [(100, 60)],
    "p": [10],
}
LARGE = [(5000, 200), (5000, 30)]
PARTS = {
    "correlation_level": level_part("correlation", 0.06),
    "proportional_level": level_part("proportional", 0.069),
    "components_level": level_part("components", 0.069),
    "rank_level": level_part("rank", 0.061),
    "power": simulated(
        rejected,
        2000,  # the power lost is a difference of two rates, one at an estimated critical value
        grid(test=PATTERNS, setting=["normal"], sizes=DESIGNS[1:], p=[3, 5], change=[-0.4, 0.3]),
        at_most(0.07, "lost", "sizes == '3 x 50'"),
        summary=lambda table: table.assign(lost=table.chi2 - table.default),
    ),
    "rank_power": simulated(
        rank_power,
        400,
        grid(
            setting=["normal", "contaminated"],
            sizes=DESIGNS[1:],
            change=["1.6 times", *list(BANK)[1:]],
        ),
        at_least("HomogeneityTest", "ScatterRankTest", "setting == 'contaminated'"),
    ),
    "tables": simulated(
        tables,
        1000,
        grid(setting=["normal", "t5", "exponential"], sizes=DESIGNS),
        at_most(0.053, "any other"),
        at_least(0.14, "changed correlation"),
        at_least(0.91, "factor covered"),
    ),
    "other_level": simulated(
        rejected,
        1000,
        grid(test=TESTS, setting=["normal", "t5"], sizes=[(10,) * 10], p=[3])
        + grid(test=TESTS, setting=["one group t5", "sparse counts"], sizes=[(50,) * 3], p=[3])
        + grid(test=["rank"], setting=["five-point"], sizes=[(50,) * 3, (500,) * 2], p=[1, 2]),
        at_most(0.062, "default", "test != 'rank' or setting != 'one group t5'"),
    ),
    "wide_level": simulated(rejected, 1000, grid(**TEN_FEATURES), at_most(0.093, "default")),
    "wide_power": simulated(rejected, 400, grid(**TEN_FEATURES, change=[-0.5, 0.5])),
    "large_level": simulated(
        rejected,
        1000,
        grid(test=TESTS, setting=["t5", "exponential"], sizes=LARGE, p=[3]),
        at_most(0.063, "default"),
    ),
    "large_power": simulated(
        rejected,
        400,
        grid(test=TESTS, setting=["t5"], sizes=LARGE[:1], p=[3], change=[-0.25, 0.25]),
        at_least(0.63, "default", "test != 'rank'"),
    ),
}
