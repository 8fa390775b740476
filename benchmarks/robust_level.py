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
    parts = ["symmetric", "awkward", "large_skewed", "tiny", "power"]
    arguments = options(__doc__, parts)
    quick = arguments.quick
    shapes = grid(sizes=SIZES[:1], p=[2]) if quick else grid(sizes=SIZES, p=[2, 4, 6])
    symmetric = ["normal", "t5", "contaminated"]

    def cells(settings):
        return [{"setting": setting, **shape} for setting in settings for shape in shapes]

    # Large skewed groups are permuted, which is slow, so they get fewer samples.
    awkward = cells(["exponential", "one contaminated"])
    slow = [c for c in awkward if (c["setting"], c["sizes"]) == ("exponential", SIZES[-1])]
    changed = grid(setting=symmetric, sizes=[(20, 20), (100, 50)], p=[4])
    runs = [
        ("True nulls", level, 600, cells(symmetric)),
        ("True nulls", level, 300, [cell for cell in awkward if cell not in slow]),
        ("True nulls", level, 150, slow),
        (
            "True nulls",
            level,
            600,
            grid(setting=["normal", "exponential"], sizes=[(10, 10)], p=[2]),
        ),
        ("Power against a doubled covariance matrix", power, 300, changed),
    ]
    for part, (title, function, repeats, chosen) in zip(parts, runs, strict=True):
        if part in arguments.only and chosen:
            show(title, simulate(function, 10 if quick else repeats, chosen), index=False)
