"""EquivalenceTest's level, power and lower bound, and what each margin would let through.

A level has 1,000 samples and a power 500. A margin's cell has 20,000 MANOVAs and 200 classifiers.
"""

import numpy as np
from clusters_level import POPULATIONS, TWO, Design, crossed, lognormal, nested
from clusters_level import draw as draw_clustered
from populations import DIFFERENT_TAILS, SAME_LAW, TIED, draw, one_variance
from scipy import stats
from simulation import grid, options, show, simulate
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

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


def shares(samples, rng, truth):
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
    return shares(((*draw(rng, setting, sizes, p, last), {}) for _ in range(repeats)), rng, ratio)


def clustered(rng, repeats, design, population, p, change, ratio=MARGIN):
    chosen = CLUSTERED[design]._replace(p=p)
    spreads = np.sqrt(np.diag(AT_RATIO[change](p, ratio))) ** (chosen.groups == 0)[:, None]
    drawn = (draw_clustered(rng, chosen, population) for _ in range(repeats))
    return shares(((X * spreads, chosen.groups, more) for X, more in drawn), rng, ratio)


def hotelling_size(rng, repeats, sizes, matrices):
    """How often ordinary MANOVA of two normal groups rejects equal means."""
    (a, b), p = sizes, len(matrices[0])
    sums = sum(
        stats.wishart(n - 1, matrix).rvs(repeats, rng).reshape(repeats, p, p)
        for n, matrix in zip(sizes, matrices, strict=True)
    )
    gaps = rng.multivariate_normal(np.zeros(p), matrices[0] / a + matrices[1] / b, repeats)
    roots = a * b / (a + b) * np.vecdot(gaps, np.linalg.solve(sums, gaps[..., None])[..., 0])
    return np.mean(stats.f.sf(roots * (a + b - p - 1) / p, p, a + b - p - 1) <= 0.05)


def let_through(rng, repeats, margin, sizes, p, change):
    """MANOVA's false alarms, and LDA's accuracy behind QDA's where the means are 2 SD apart."""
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
    return {"MANOVA's false alarms": size, "accuracy lost": np.mean(lost)}


if __name__ == "__main__":
    arguments = options(__doc__, ["level", "equal", "small", "clusters", "power", "margins"])
    size, power = (4, 2) if arguments.quick else (1000, 500)
    settings, columns = [*SAME_LAW, *DIFFERENT_TAILS, *TIED], ["claimed", "lower too high"]
    designs = [(50, 50), (400, 400), (1000, 30), (400, 100)]
    if "level" in arguments.only:
        both = {"setting": settings, "change": ["one larger", "one smaller"]}
        cells = grid(**both, sizes=designs, p=[1]) + grid(**both, sizes=designs[1::2], p=[3])
        cells += grid(setting=settings, change=list(AT_RATIO)[2:], sizes=[(400, 100)], p=[3])
        table = simulate(independent, size, cells)
        for column in columns:
            wide = table.pivot_table(column, "setting", ["p", "sizes"], "max", sort=False)
            show(f"True ratio at the margin: {column}, in the worst direction", wide)
    if "equal" in arguments.only:
        cells = grid(setting=settings, sizes=[(50, 50, 50), (200, 30)], p=[4], ratio=[1])
        table = simulate(independent, power, cells)
        show("Equal matrices: lower too high", table.pivot_table(columns[1], "setting", "sizes"))
    if "small" in arguments.only:
        shapes = [((4, 4), 1), ((5, 5), 4), ((10, 10), 1), ((20, 20), 1), ((20,) * 3, 3)]
        shapes += [((5,) * 5, 2), ((5,) * 20, 2), ((10,) * 12, 2)]
        cells = [
            {"setting": setting, "sizes": sizes, "p": p, "ratio": ratio}
            for setting in ("normal", "t5", "exponential")
            for sizes, p in shapes
            for ratio in (1, 100)
        ]
        table = simulate(independent, power, cells)
        table["sizes"] = [f"{len(sizes)} x {sizes[0]}" for sizes in table.sizes]
        for column, ratio in [("lower too high", 1), ("upper too low", 100)]:
            wide = table[table.ratio == ratio].pivot_table(column, ["sizes", "p"], "setting")
            show(f"Small groups with the true ratio {ratio}: {column}", wide)
    if "clusters" in arguments.only:
        cells = grid(design=CLUSTERED, population=POPULATIONS, p=[1], change=list(AT_RATIO)[:2])
        cells += grid(design=CLUSTERED, population=["normal"], p=[3], change=list(AT_RATIO)[:2])
        table = simulate(clustered, size, cells)
        for column in [*columns, "silent"]:
            wide = table.pivot_table(column, "design", ["p", "population"], "max", sort=False)
            show(f"Clusters and weights: {column}", wide)
    if "power" in arguments.only:
        shapes = [((50, 50), 1), ((100, 100), 2), ((50, 50, 50), 4), ((400, 100), 4)]
        shapes += [((n, n), 4) for n in (200, 400, 1000)]
        cells = [
            {"setting": setting, "sizes": sizes, "p": p, "ratio": 1}
            for setting in ("normal", "t5")
            for sizes, p in shapes
        ]
        cells += grid(setting=["normal"], sizes=[(1000, 250)], p=[4], change=AT_RATIO, ratio=[1.3])
        show("Power", simulate(independent, power, cells), False)
        cells = grid(
            design=CLUSTERED, population=["normal"], p=[3], change=["all larger"], ratio=[1]
        )
        show("Power with clusters and weights", simulate(clustered, power, cells), False)
    if "margins" in arguments.only:
        cells = grid(
            margin=[1.5, 2, 3, 4], sizes=[(250, 250), (400, 100)], p=[2, 5, 10], change=AT_RATIO
        )
        table = simulate(let_through, 1 if arguments.quick else 200, cells)
        worst = table.drop(columns="change").groupby(["sizes", "margin", "p"]).max().unstack()
        show("The worst of the four differences", worst)
