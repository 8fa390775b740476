"""Does fit_by keep its level among many strata, and can it find those that differ?

Each table has 120 strata of 2 x 20 normal rows and 3 features. In the first ten, one group's matrix
is multiplied by a factor. "found once" is the share that Holm's method would find in the first
p-values, with no stratum tested again.
"""

import numpy as np
from simulation import grid, options, show, simulate

from covhomog import HomogeneityTest, fit_by

STRATA, DIFFERENT, ROWS = 120, 10, 40


def findings(rng, repeats, factor):
    site, arm = np.divmod(np.arange(STRATA * ROWS), ROWS)
    arm, differs = arm % 2, (np.arange(STRATA) < DIFFERENT) & (factor != 1)
    spreads = np.where(differs[site] & (arm == 1), np.sqrt(factor), 1)[:, None]
    first, rows = site < DIFFERENT, []
    for _ in range(repeats):
        X = rng.normal(size=(len(site), 3)) * spreads
        test = HomogeneityTest(random_state=int(rng.integers(2**32)))
        rejected = fit_by(test, X, arm, by=site).pvalue.to_numpy() <= 0.05
        raw = fit_by(test, X[first], arm[first], by=site[first], adjust=None).pvalue
        once = np.cumprod(np.sort(raw) * (STRATA - np.arange(DIFFERENT)) <= 0.05)
        rows.append([rejected[~differs].any(), rejected[:DIFFERENT].mean(), once.mean()])
    return dict(zip(["any false finding", "found", "found once"], np.mean(rows, 0), strict=True))


if __name__ == "__main__":
    given = options(__doc__, ["level", "power"])
    for part, repeats, factors in [("level", 140, [1]), ("power", 20, [3, 5, 100])]:
        if part in given.only:
            table = simulate(findings, 1 if given.quick else repeats, grid(factor=factors))
            show(f"Shares, for the {part}", table, index=False)
