"""EquivalenceTest's level, power and lower bound, and what each margin would let through.

A level has 1,000 samples and a power 500. A margin's cell has 20,000 MANOVAs and 200 classifiers.
"""

import numpy as np
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

from benchmarks.common.clustered import POPULATIONS, TWO, Design, crossed, lognormal, nested
from benchmarks.common.clustered import draw as draw_clustered
from benchmarks.common.parts import at_least, at_most
from benchmarks.common.populations import DIFFERENT_TAILS, SAME_LAW, TIED, draw, one_variance
from benchmarks.common.simulation import designs, grid, simulated
from covhomog import EquivalenceTest, InsufficientDataError

MARGIN = 2
# The last group's matrix, where the others have I. In each the largest ratio is `ratio`.
AT_RATIO = {
    "one larger": lambda p, ratio: one_variance(p, ratio),
    "one smaller": lambda p, ratio: one_variance(p, 1 / ratio),
    "all larger": lambda p, ratio: ratio * np.eye(p),
    "all smaller": lambda p, ratio: np.eye(p) / ratio,
}
CLUSTERED = {
    "30 x 10": nested([10] * 30, [10] * 30),
    "30 x 10 beside 200 x 3": nested([10] * 30, [3] * 200),
    "100 clusters of 2 to 20": nested(*[[2, 3, 5, 10, 20] * 20] * 2),
    "100 pairs": crossed([[1, 1]] * 100, correlation=0.8),
    "weights": Design(TWO, weights=lognormal(0.7)),
    "10 x 30": nested([30] * 10, [30] * 10),
    "10 x 30 beside 100 x 3": nested([30] * 10, [3] * 100),
}


def claims(samples, rng, truth):
    """Equivalence claimed, the same with no warning, and lower bounds above the true ratio."""
    results = []
    for X, y, arguments in samples:
        try:
            test = EquivalenceTest(margin=MARGIN, random_state=rng).fit(X, y, **arguments)
        except InsufficientDataError:  # a rare value is missing from a small group
            continue
        warned = any("too often" in note for note in test.notes_)
        lower, upper = test.ratio_interval_
        results.append([test.equivalent_, test.equivalent_ and not warned, lower > truth, upper])
    claimed, silent, too_high, uppers = np.array(results).T
    return {
        "claimed": claimed.mean(),
        "silent": silent.mean(),
        "lower too high": too_high.mean(),
        "upper too low": np.mean(uppers < truth),
        "median upper": np.median(uppers),
    }


def independent(rng, repeats, setting, sizes, p, change="all larger", ratio=MARGIN):
    last = AT_RATIO[change](p, ratio)
    return claims(((*draw(rng, setting, sizes, p, last), {}) for _ in range(repeats)), rng, ratio)


def clustered(rng, repeats, design, population, p, change, ratio=MARGIN):
    chosen = CLUSTERED[design]._replace(p=p)
    spreads = np.sqrt(np.diag(AT_RATIO[change](p, ratio))) ** (chosen.groups == 0)[:, None]
    drawn = (draw_clustered(rng, chosen, population) for _ in range(repeats))
    return claims(((X * spreads, chosen.groups, more) for X, more in drawn), rng, ratio)


def hotelling_size(rng, repeats, sizes, matrices):
    """How often ordinary MANOVA of two normal groups rejects equal means."""
    (a, b), p = sizes, len(matrices[0])
    sums = sum(
        stats.wishart(n - 1, matrix).rvs(repeats, rng).reshape(repeats, p, p)
        for n, matrix in zip(sizes, matrices, strict=True)
    )
    differences = rng.multivariate_normal(np.zeros(p), matrices[0] / a + matrices[1] / b, repeats)
    eigenvalues = (
        a
        * b
        / (a + b)
        * np.vecdot(differences, np.linalg.solve(sums, differences[..., None])[..., 0])
    )
    return np.mean(stats.f.sf(eigenvalues * (a + b - p - 1) / p, p, a + b - p - 1) <= 0.05)


def let_through(rng, repeats, margin, sizes, p, change):
    """MANOVA's level, and LDA's accuracy behind QDA's where the means are 2 SD apart."""
    last = AT_RATIO[change](p, margin)
    shift = 2 * np.sqrt((1 + last[0, 0]) / 2) * np.eye(p)[0]

    def sample(times):
        X, y = draw(rng, "normal", tuple(times * n for n in sizes), p, last)
        return X + y[:, None] * shift, y

    lost = []
    for _ in range(repeats):
        train, held = sample(1), sample(10)
        kinds = QuadraticDiscriminantAnalysis, LinearDiscriminantAnalysis
        lost.append(np.subtract(*(kind().fit(*train).score(*held) for kind in kinds)))
    size = hotelling_size(rng, 100 * repeats + 1, sizes, [np.eye(p), last])
    return {"MANOVA's rejections": size, "accuracy lost": np.mean(lost)}


SETTINGS, DIRECTIONS = [*SAME_LAW, *DIFFERENT_TAILS, *TIED], list(AT_RATIO)[:2]
DESIGNS = [(50, 50), (400, 400), (1000, 30), (400, 100)]
SMALL = [((4, 4), 1), ((5, 5), 4), ((10, 10), 1), ((20, 20), 1), ((20,) * 3, 3)]
SMALL += [((5,) * 5, 2), ((5,) * 20, 2), ((10,) * 12, 2)]
FOR_POWER = [((50, 50), 1), ((100, 100), 2), ((50, 50, 50), 4), ((400, 100), 4)]
FOR_POWER += [((n, n), 4) for n in (200, 400, 1000)]
ONE_LAW = "not setting.str.startswith('one group')"


def at_ratios(cells, *ratios):
    return [{**cell, "ratio": ratio} for cell in cells for ratio in ratios]


PARTS = {
    "level": simulated(
        independent,
        1000,
        grid(setting=SETTINGS, change=DIRECTIONS, sizes=DESIGNS, p=[1])
        + grid(setting=SETTINGS, change=DIRECTIONS, sizes=DESIGNS[1::2], p=[3])
        + grid(setting=SETTINGS, change=list(AT_RATIO)[2:], sizes=[(400, 100)], p=[3]),
        at_most(0.064, "claimed", ONE_LAW),
        at_most(0.067, "lower too high", ONE_LAW),
        at_most(0.24, "claimed"),
        quick_repeats=4,
    ),
    "equal": simulated(
        independent,
        500,
        grid(setting=SETTINGS, sizes=[(50, 50, 50), (200, 30)], p=[4], ratio=[1]),
        at_most(0.05, "lower too high", "setting != 'one group outliers'"),
        at_most(0.13, "lower too high"),
        quick_repeats=4,
    ),
    "small": simulated(
        independent,
        500,
        at_ratios(designs(SMALL, setting=["normal", "t5", "exponential"]), 1, 100),
        at_most(0.11, "lower too high", "ratio == 1"),
        at_most(0.084, "upper too low", "ratio == 100"),
    ),
    "clusters": simulated(
        clustered,
        1000,
        grid(design=CLUSTERED, population=POPULATIONS, p=[1], change=DIRECTIONS)
        + grid(design=CLUSTERED, population=["normal"], p=[3], change=DIRECTIONS),
        at_most(0.084, "claimed", "not design.str.startswith('10 x')"),
        at_most(0.12, "claimed"),
        at_most(0.074, "lower too high"),
    ),
    "power": simulated(
        independent,
        500,
        at_ratios(designs(FOR_POWER, setting=["normal", "t5"]), 1)
        + grid(setting=["normal"], sizes=[(1000, 250)], p=[4], change=AT_RATIO, ratio=[1.3]),
        at_least(0.88, "claimed", "setting == 'normal' and sizes == '2 x 200'"),
        at_least(0.9, "claimed", "sizes == '2 x 1000'"),
    ),
    "clusters_power": simulated(
        clustered,
        500,
        grid(design=CLUSTERED, population=["normal"], p=[3], change=["all larger"], ratio=[1]),
    ),
    "margins": simulated(
        let_through,
        200,
        grid(margin=[1.5, 2, 3, 4], sizes=[(250, 250), (400, 100)], p=[2, 5, 10], change=AT_RATIO),
        at_most(0.06, "MANOVA's rejections", "sizes == '2 x 250'", is_rate=False),
        at_most(0.045, "accuracy lost", "margin <= 2", is_rate=False),
        quick_repeats=1,
    ),
}
