"""The level and power of MardiaTest, of SphericityTest, and of tests with covariates.

A size has 2,000 samples, or 1,000 with covariates, and a power 400. Resampling uses 199, and
Mardia's simulations 399.
"""

import warnings

import numpy as np
from populations import draw
from simulation import grid, options, quick_rates, show, simulate

from covhomog import HomogeneityTest, MardiaTest, MeansTest, SphericityTest


def compare(rng, samples, **tests):
    return {name: quick_rates(test, samples, rng)["rejected"] for name, test in tests.items()}


def mardia(rng, repeats, setting, sizes, p):
    samples = [draw(rng, setting, sizes, p) for _ in range(repeats)]
    limits = MardiaTest(calibration="asymptotic")
    return compare(rng, samples, default=MardiaTest(n_resamples=399), asymptotic=limits)


def mardia_adjusted(rng, repeats, setting, n_covariates):
    """Two groups of 20 with eight features. Skewed covariates give some rows high leverage."""
    pvalues = []
    for _ in range(repeats):
        X, y = draw(rng, setting, (20, 20), 8)
        test = MardiaTest(n_resamples=199, random_state=rng)
        test.fit(X, y, covariates=rng.lognormal(size=(40, n_covariates)))
        pvalues.append([test.pvalue_, test.groups_table_.adjusted_pvalue.min()])
    return dict(
        zip(["residuals", "a group"], np.mean(np.array(pvalues) <= 0.05, axis=0), strict=True)
    )


def sphericity(rng, repeats, setting, n, p, hypothesis="repeated", correlation=0):
    """Under "repeated" each row has a level of its own. Neighbours have this `correlation`."""
    matrix = correlation ** np.abs(np.subtract.outer(range(p), range(p)))
    samples = [
        (draw(rng, setting, (n,), p, matrix)[0] + (hypothesis == "repeated") * level,)
        for level in rng.normal(size=(repeats, n, 1))
    ]
    classical = SphericityTest(hypothesis=hypothesis, calibration="chi2")
    return compare(rng, samples, default=SphericityTest(hypothesis=hypothesis), chi2=classical)


def covariates(rng, repeats, setting, n_covariates, apart, change=None):
    """Three groups of 40, whose covariates have spreads 1, 2 and 3 and means `apart`."""
    rejected = []
    for _ in range(repeats):
        X, y = draw(rng, setting, (40,) * 3, 3, {"spread": 2 * np.eye(3)}.get(change))
        X[y == 2, 0] += (change == "mean") * X.std(axis=0).mean()
        z = rng.normal(size=(120, n_covariates)) * (1 + y[:, None]) + apart * y[:, None]
        X += z @ np.ones((n_covariates, 3))
        tests = [kind(n_resamples=199, random_state=rng) for kind in (HomogeneityTest, MeansTest)]
        with warnings.catch_warnings(action="ignore"):
            pvalues = [test.fit(X, y, covariates=z).pvalue_ for test in tests]
            rejected.append(np.array([*pvalues, tests[0].fit(X, y).pvalue_]) <= 0.05)
    names = ["HomogeneityTest", "MeansTest", "HomogeneityTest without"]
    return dict(zip(names, np.mean(rejected, axis=0), strict=True))


if __name__ == "__main__":
    arguments = options(__doc__, ["mardia", "sphericity", "covariates"])
    size, power = (4, 2) if arguments.quick else (2000, 400)
    if "mardia" in arguments.only:
        cells = grid(setting=["normal"], sizes=[(20,), (50,), (1000,), (30, 10)], p=[2, 5, 10])
        show("Mardia: size", simulate(mardia, size, cells), False)
        cells = grid(setting=["t5", "light tails", "exponential"], sizes=[(20,), (50,)], p=[3])
        show("Mardia: power", simulate(mardia, power, cells), False)
        cells = grid(setting=["normal", "exponential"], n_covariates=[2, 8])
        show("Mardia with covariates", simulate(mardia_adjusted, size // 2, cells), False)
    if "sphericity" in arguments.only:
        settings = ["normal", "t5", "contaminated", "exponential"]
        hypotheses = ["repeated", "spherical", "diagonal"]
        cells = grid(hypothesis=hypotheses, setting=settings, n=[12, 30, 200], p=[3, 5])
        table = simulate(sphericity, size, cells).groupby(["hypothesis", "setting"])
        show("Sphericity: size", table[["default", "chi2"]].agg(["min", "max"]))
        few = [(12, 10), (10, 10), (15, 10), (20, 10), (8, 6), (40, 20)]
        cells = [
            {**cell, "n": n, "p": p}
            for n, p in few
            for cell in grid(hypothesis=hypotheses, setting=settings[:2])
            if n > p or cell["hypothesis"] == "repeated"
        ]
        show("Sphericity: size with few rows", simulate(sphericity, size, cells), False)
        cells = grid(setting=settings[:1], n=[12, 20], p=[10], correlation=[-0.5, 0.7])
        show("Sphericity: power with few rows", simulate(sphericity, power, cells), False)
        cells = grid(setting=settings[:2], n=[20, 50], p=[4], correlation=[-0.5, 0.7])
        show("Sphericity: power", simulate(sphericity, power, cells), False)
    if "covariates" in arguments.only:
        cells = grid(setting=["normal", "t5"], n_covariates=[1, 5], apart=[0, 1.5])
        show("Covariates: size", simulate(covariates, size // 2, cells), False)
        cells = grid(
            setting=["normal"], n_covariates=[1, 5], apart=[1.5], change=["spread", "mean"]
        )
        show("Covariates: power", simulate(covariates, power, cells), False)
