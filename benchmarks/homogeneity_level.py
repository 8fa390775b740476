"""HomogeneityTest's level and power at its defaults, beside method="wald" and Box's M.

Every fit uses 199 resamples. A size has 1,000 samples, and a power 200.
"""

import numpy as np
from populations import BANK, BANK_DESIGNS, DIFFERENT_TAILS, SAME_LAW, TIED, draw, one_variance
from simulation import grid, options, outcomes, rates, show, simulate
from sklearn import datasets

from covhomog import BoxMTest, HomogeneityTest
from covhomog._reading.roles import ColumnArguments
from covhomog.base._test import read_for, run_test

TESTS = {
    "default": HomogeneityTest(n_resamples=199),
    "wald": HomogeneityTest(method="wald", n_resamples=199),
    "Box's M": BoxMTest(),
}
CHANGES = {**BANK, "variance 0.001": lambda p: one_variance(p, 0.001)}
CHANGES["10 times"] = lambda p: 10 * np.eye(p)
DESIGNS = [(10, 10, 10), (20, 20, 20), (50, 50, 50), (60, 30, 15), (100, 20)]
LOPSIDED = [(200, 30), (6000, 30)]
TAIL_DESIGNS = [((20,) * 3, 5), ((50,) * 3, 5), ((100, 20), 5), ((200, 30), 10)]
TAIL_DESIGNS += [((200, 200), p) for p in (1, 2, 5, 20)] + [((200,) * 3, p) for p in (1, 20)]
SLIPS = [0, 10, 100, 1e5, 1e12]  # 0 stands for none
SETS = ["iris", "wine", "breast_cancer", "digits"]


def compare(samples, rng, tests):
    found = {name: rates(outcomes(TESTS[name], samples, rng)) for name in tests}
    return {name: each["rejected"] for name, each in found.items()} | {
        "silent": found["default"]["silent"]
    }


def rejected(rng, repeats, setting, sizes, p, change=None, tests=("default",)):
    last = change and CHANGES[change](p)
    samples = [draw(rng, setting, sizes, p, last) for _ in range(repeats)]
    return compare(samples, rng, tests)


def large_pair(rng, repeats, ratio):
    """The first of two groups of 3,000 differs, beside a third of 20 rows."""
    samples = [draw(rng, "normal", (3000, 3000, 20), 5) for _ in range(repeats)]
    for X, _ in samples:
        X[:3000] *= np.sqrt(ratio)
    return compare(samples, rng, ["default", "wald"])


def real_rows(rng, repeats, data, sizes, split):
    """Five features at random, of one class split at random or of two different classes."""
    X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
    labels, samples = np.repeat([0, 1], sizes), []
    while len(samples) < repeats:
        classes = rng.permutation(np.unique(y))
        pools = [rng.permutation(np.flatnonzero(y == label)) for label in classes[:2]]
        rows = (
            pools[0][: sum(sizes)] if split else np.r_[pools[0][: sizes[0]], pools[1][: sizes[1]]]
        )
        varying = np.flatnonzero(X[rows].std(axis=0) > 0)
        samples.append((X[rows][:, rng.permutation(varying)[:5]], labels))
    return compare(samples, rng, TESTS)


def one_slip(rng, repeats, beside, sizes, value, ratio=1):
    """Three normal features, with one cell replaced. The last group's variances are `ratio`."""
    pvalues, n = [], sum(sizes)
    for _ in range(repeats):
        (X, y), columns = draw(rng, "normal", sizes, 3, ratio * np.eye(3)), {}
        if "covariate" in beside:  # with three times the spread in the last group
            columns["covariates"] = rng.normal(size=n) * np.where(y == y[-1], 3, 1)
            X += columns["covariates"][:, None]
        if "clusters" in beside:
            columns["clusters"] = np.arange(n) // 5
            if beside == "clusters across groups":
                columns["clusters"] = np.arange(n) % min(sizes)
            elif beside == "clusters of 10 and of 5":
                columns["clusters"] = np.where(y == y[-1], np.arange(n) // 5, np.arange(n) // 10)
            effects = 0.5 * rng.normal(size=(n, 3))[columns["clusters"]]
            X += effects * np.where(y == y[-1], np.sqrt(ratio), 1)[:, None]
        if "weights" in beside:
            columns["weights"] = rng.lognormal(sigma=0.5, size=n)
        if value:
            X[rng.integers(n), rng.integers(3)] = value
        test = HomogeneityTest(n_resamples=199, random_state=rng)
        run_test(test, *read_for(test, X, y, ColumnArguments(**columns)), pvalue_only=True)
        pvalues.append(test.pvalue_)
    return {"rejected": np.mean(np.array(pvalues) <= 0.05)}


def shifted(rng, repeats, setting, sizes, p, change=None):
    """Each group has its own constant added to each feature."""
    samples = [draw(rng, setting, sizes, p, change and CHANGES[change](p)) for _ in range(repeats)]
    samples = [(X + rng.normal(0, 3, (len(sizes), p))[y], y) for X, y in samples]
    return compare(samples, rng, ["default"])


def designs(shapes, **axes):
    return [{**cell, "sizes": sizes, "p": p} for cell in grid(**axes) for sizes, p in shapes]


def report(title, table):
    show(title, table.drop(columns="tests", errors="ignore"), index=False)


if __name__ == "__main__":
    parts = ["size", "slips", "ties", "many", "bank", "blind", "tails", "real"]
    arguments = options(__doc__, parts)
    size, power = (3, 3) if arguments.quick else (1000, 200)
    both = [("default", "wald")]
    if "size" in arguments.only:
        cells = grid(setting=SAME_LAW, p=[2, 5], sizes=DESIGNS)
        table = simulate(rejected, size, cells + grid(setting=SAME_LAW, p=[10], sizes=LOPSIDED))
        show("Size", table.pivot(index=["p", "sizes"], columns="setting", values="default"))
        cells = grid(setting=SAME_LAW, p=[5], sizes=[(50, 50, 50)], tests=[("default", "Box's M")])
        report("Size beside Box's M", simulate(rejected, size, cells))
    if "slips" in arguments.only:
        beside = ["nothing", "a covariate", "clusters", "clusters across groups", "weights"]
        beside += ["a covariate, clusters and weights"]
        designs_with_slips = grid(beside=beside, sizes=[(20, 20), (50, 50, 50), (190, 30)])
        designs_with_slips += grid(beside=["clusters of 10 and of 5"], sizes=[(200, 100)])
        cells = [{**cell, "value": value} for cell in designs_with_slips for value in SLIPS]
        table = simulate(one_slip, size, cells)
        show("Size with one slip", table.pivot(index=["beside", "sizes"], columns="value"))
        cells = [{**cell, "value": 0, "ratio": r} for cell in designs_with_slips for r in (0.5, 2)]
        table = simulate(one_slip, power, cells).drop(columns="value")
        show("Power without the slip", table.pivot(index=["beside", "sizes"], columns="ratio"))
    if "ties" in arguments.only:
        cells = grid(setting=TIED, p=[5], sizes=[(20,) * 3, (10,) * 10])
        report("Size on tied data", simulate(rejected, size, cells))
        cells = grid(setting=["five-point", *TIED], p=[2, 5], sizes=[(20,) * 3, (10,) * 10])
        report("Size where each group is shifted", simulate(shifted, size, cells))
        cells = [{**cell, "change": "10 times"} for cell in cells]
        report("Power where each group is shifted", simulate(shifted, power, cells))
    if "many" in arguments.only:
        shapes = {"30 x 8": (8,) * 30, "100 x 20": (20,) * 100}
        cells = grid(
            setting=["normal", "t5", "exponential"], p=[3], sizes=shapes.values(), tests=both
        )
        tiny = grid(setting=["normal", "exponential"], p=[1, 2], sizes=[(6,) * 30, (4,) * 300])
        table = simulate(rejected, size, tiny)
        report("Size in very small groups", table.assign(sizes=["30 x 6", "300 x 4"] * 4))
        changed = [{**cell, "change": "10 times"} for cell in cells]
        for title, repeats, chosen in [("Size", size, cells), ("Power", power, changed)]:
            table = simulate(rejected, repeats, chosen)
            report(f"{title} in many small groups", table.assign(sizes=list(shapes) * 3))
    if "bank" in arguments.only:
        settings = ["normal", "t5", "exponential"]
        cells = designs(BANK_DESIGNS, setting=settings, change=BANK, tests=both)
        table = simulate(rejected, power, cells)
        for name in both[0]:
            show(
                f"Power, {name}",
                table.pivot(index=["setting", "sizes"], columns="change", values=name),
            )
        show("Mean power", table.groupby(["setting", "sizes"])[list(both[0])].mean())
        show("Over the bank", table[list(both[0])].agg(["mean", "min"]))
    if "blind" in arguments.only:
        changes = ["0.6 times", "variance 0.001"]
        cells = grid(
            setting=["normal"], change=changes, p=[10], sizes=LOPSIDED, tests=[tuple(TESTS)]
        )
        report("Power where the small group varies less", simulate(rejected, power, cells))
        report("Two large groups and a small one", simulate(large_pair, size, grid(ratio=[1, 1.1])))
    if "tails" in arguments.only:
        table = simulate(rejected, size, designs(TAIL_DESIGNS, setting=DIFFERENT_TAILS, tests=both))
        table["no outlier"] = [0.95 ** sizes[-1] for sizes in table.sizes]
        report("Size where the last group has heavier tails", table)
    if "real" in arguments.only:
        cells = grid(data=SETS, sizes=[(24, 24), (36, 12)], split=[True])
        report("Size on real rows", simulate(real_rows, size, cells))
        cells = grid(data=SETS, sizes=[(24, 24), (36, 12)], split=[False])
        report("Power on real rows", simulate(real_rows, power, cells))
