"""RobustLRTest's level and power at its defaults, for the group sizes of Aslam and Rocke.

It uses 19 permutations where the default is 199. Both give a test of exactly 5 % on
exchangeable rows; the smaller number loses a little power.
"""

import numpy as np
from populations import draw
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import HomogeneityTest, RobustLRTest

SIZES = [(20, 20), (20, 50), (100, 50), (500, 500)]


def level(rng, repeats, setting, sizes, p):
    samples = (draw(rng, setting, sizes, p) for _ in range(repeats))
    return rates(outcomes(RobustLRTest(n_resamples=19), samples, rng))


def power(rng, repeats, setting, sizes, p):
    samples = [draw(rng, setting, sizes, p, 2 * np.eye(p)) for _ in range(repeats)]
    return {
        type(test).__name__: rates(outcomes(test, samples, rng))["rejected"]
        for test in (RobustLRTest(n_resamples=19), HomogeneityTest(n_resamples=19))
    }


if __name__ == "__main__":
    quick = options(__doc__).quick
    sizes, dimensions = ([SIZES[0], SIZES[-1]], [2]) if quick else (SIZES, [2, 4, 6])
    symmetric = ["normal", "t5", "contaminated"]
    for settings, repeats in [(symmetric, 600), (["exponential", "one contaminated"], 300)]:
        cells = grid(setting=settings, sizes=sizes, p=dimensions)
        table = simulate(level, 10 if quick else repeats, cells)
        show("True nulls", table.set_index(["setting", "sizes", "p"]))
    cells = grid(setting=symmetric, sizes=sizes[:1] if quick else [(20, 20), (100, 50)], p=[4])
    table = simulate(power, 10 if quick else 300, cells)
    show("Power against a doubled covariance matrix", table.set_index(["setting", "sizes", "p"]))
