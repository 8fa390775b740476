"""The combined test's named calibrations: the sandwich's level, and its power beside permutation.

A size has 500 samples, and a power 100. Permutations use 199 resamples.
"""

import numpy as np
from populations import draw, one_variance
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import HomogeneityTest


def rejected(rng, repeats, setting, size, k, p, change=None, calibrations=("sandwich",)):
    last = {
        None: None,
        "a little less": np.exp(-7 / np.sqrt(size * p)) * np.eye(p),
        "a little more": np.exp(7 / np.sqrt(size * p)) * np.eye(p),
        "one variance of 0.1": one_variance(p, 0.1),
    }[change]
    samples = [draw(rng, setting, (size,) * k, p, last) for _ in range(repeats)]
    tests = (
        HomogeneityTest(method="combined", calibration=c, n_resamples=199) for c in calibrations
    )
    return {test.calibration: rates(outcomes(test, samples, rng))["rejected"] for test in tests}


if __name__ == "__main__":
    quick = options(__doc__).quick
    settings = ["normal", "t5", "exponential", "five-point", "contaminated", "sparse counts"]
    shapes = [(50, 2, 5), (50, 10, 5), (200, 2, 2), (200, 2, 20), (200, 10, 5), (2500, 2, 5)]
    shapes += [(10, 100, 2), (200, 16, 2)]
    cells = [{"setting": s, "size": n, "k": k, "p": p} for s in settings for n, k, p in shapes]
    table = simulate(rejected, 3 if quick else 500, cells)
    show(
        "Size of the sandwich",
        table.pivot(index=["size", "k", "p"], columns="setting", values="sandwich"),
    )
    cells = grid(
        setting=settings[:2],
        size=[50, 200],
        k=[3],
        p=[5, 20],
        change=["a little less", "a little more", "one variance of 0.1"],
        calibrations=[("sandwich", "permutation")],
    )
    show(
        "Power", simulate(rejected, 2 if quick else 100, cells).drop(columns="calibrations"), False
    )
