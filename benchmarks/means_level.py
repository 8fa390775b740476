"""MeansTest's level and power, beside its F approximation and Pillai's test.

A size has 1,000 samples and a power 500. The bootstrap uses 199 resamples.
"""

import numpy as np
import pandas as pd
from populations import SAME_LAW
from simulation import grid, options, quick_rates, show, simulate

from covhomog import MeansTest

TESTS = {
    "default": MeansTest(n_resamples=199),
    "Zhang's F": MeansTest(calibration="f"),
    "Pillai": MeansTest(method="pillai"),
}
# Each population's mean and standard deviation.
MOMENTS = {"normal": (0, 1), "t5": (0, 1), "contaminated": (0, 3.4**0.5)}
MOMENTS |= {"five-point": (2.8, 0.84**0.5), "exponential": (1, 1)}
SPREADS = {"equal": (1, 1, 1), "small varies most": (1, 1.5, 3), "large varies most": (3, 1.5, 1)}


def sample(rng, setting, sizes, p, spreads):
    (mean, deviation), y = MOMENTS[setting], np.repeat(np.arange(len(sizes)), sizes)
    rows = (SAME_LAW[setting][0](rng, len(y), p) - mean) / deviation
    return rows * np.array(spreads)[y, None], y


def one_way(rng, repeats, setting, sizes, p, spreads, shift=0):
    """`shift` moves the last group's mean by so many of its standard errors, in one feature."""
    samples = [sample(rng, setting, sizes, p, SPREADS[spreads]) for _ in range(repeats)]
    for X, _ in samples:
        X[-sizes[-1] :, 0] += shift * SPREADS[spreads][-1] / np.sqrt(sizes[-1])
    found = {name: quick_rates(test, samples, rng) for name, test in TESTS.items()}
    row = {name: each["rejected"] for name, each in found.items()}
    return row | {"silent": found["default"]["silent"], "warned": found["default"]["warned"]}


def two_way(rng, repeats, setting, within, shift=0):
    """2 x 2 cells and three features. `shift` is an interaction, in the first feature."""
    sizes, spreads, pvalues = (40, 25, 20, 12), (1, 1.5, 2, 3), []
    for _ in range(repeats):
        X, y = sample(rng, setting, sizes, 3, spreads)
        X[:, 0] += shift * np.array([1, -1, -1, 1])[y]
        frame = pd.DataFrame(X).assign(a=y // 2, b=y % 2)
        test = MeansTest(within=within, n_resamples=199, random_state=rng).fit(frame, ["a", "b"])
        pvalues.append(test.effects_["pvalue"])
    return (pd.DataFrame(pvalues) <= 0.05).mean().rename({"within": "measures"}).to_dict()


def tables(rng, repeats, setting, sizes, shift=0):
    """How often each table shows any difference, with five features."""
    found = []
    for _ in range(repeats):
        X, y = sample(rng, setting, sizes, 5, SPREADS["small varies most"])
        X[y == 2, 0] += shift * 3 / np.sqrt(sizes[-1])
        test = MeansTest(calibration="f").fit(X, y)
        names = ["pairwise_", "features_table_", "differences_"]
        found.append({name: getattr(test, name)["pvalue"].min() <= 0.05 for name in names})
    return pd.DataFrame(found).mean().to_dict()


if __name__ == "__main__":
    arguments = options(__doc__, ["size", "power", "large", "effects", "tables"])
    size, power = (2, 2) if arguments.quick else (1000, 500)
    small, unequal = [(40, 20, 10), (60, 30, 15)], list(SPREADS)[1:]
    if "size" in arguments.only:
        cells = grid(setting=MOMENTS, sizes=small, p=[2, 5], spreads=unequal)
        show("Size", simulate(one_way, size, cells), False)
    if "power" in arguments.only:
        cells = grid(sizes=[(30,) * 3], p=[2, 5], spreads=["equal"], shift=[0, 2.5, 4])
        cells += grid(sizes=small[1:], p=[5], spreads=unequal, shift=[-4, 4])
        cells = [{"setting": setting, **cell} for setting in ("normal", "t5") for cell in cells]
        show("Power", simulate(one_way, power, cells), False)
    if "large" in arguments.only:
        designs = [(200, 100, 50), (800, 400, 200)]
        settings = ["normal", "contaminated", "exponential"]
        cells = grid(setting=settings, sizes=designs, p=[5], spreads=unequal[:1], shift=[0, 4])
        show("Large groups", simulate(one_way, size, cells), False)
    if "effects" in arguments.only:
        cells = grid(setting=["normal", "t5"], within=[False, True], shift=[0, 0.8])
        show("Each effect", simulate(two_way, size, cells), False)
    if "tables" in arguments.only:
        cells = grid(setting=["normal", "t5", "exponential"], sizes=small, shift=[0, 4])
        show("Family-wise rates", simulate(tables, size, cells), False)
