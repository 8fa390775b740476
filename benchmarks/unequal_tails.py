"""Remedies for HomogeneityTest's weak spot: one group with much heavier tails than the rest.

A remedy would be worth shipping if it brought "one group outliers" under 10 % while it kept
the level elsewhere and lost no more than 0.05 of power. Also measures the floor that any test
meets there: a small sample often holds no outlier, and then is a normal sample with a smaller
variance.
"""

import numpy as np
from populations import draw
from simulation import grid, options, show, simulate

from covhomog import HomogeneityTest
from covhomog._calibration.resampling import permutations, resampled_pvalue
from covhomog._methods.homogeneity.wald import squared_radii, wald_statistic
from covhomog._statistics.linalg import whiten
from covhomog._statistics.samples import centre_groups, sample_covariances
from covhomog._statistics.whitened import shape_and_scale, whiten_groups

N_RESAMPLES = 59


def studentised(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """T with each group weighted by its own two fourth moments."""
    p, residuals = rows.shape[-1], centre_groups(rows, sizes)
    whitened, factor, _ = whiten_groups(sample_covariances(residuals), sizes - 1)
    radii = [squared_radii(d, factor, d.shape[-2]) for d in residuals]
    u = np.stack([2 * np.mean(r**2, axis=-1) / (p * (p + 2)) for r in radii], axis=-1)
    v = np.stack([np.var(r, axis=-1, ddof=1) for r in radii], axis=-1)
    return sum(shape_and_scale(whitened, (sizes - 1) / u, (sizes - 1) / v))


def pvalues(rng: np.random.Generator, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    sizes = np.bincount(y)
    residuals = centre_groups(X, sizes)
    pooled = np.concatenate([d * np.sqrt(len(d) / (len(d) - 1)) for d in residuals])
    permuted = pooled[permutations(rng, N_RESAMPLES, len(X))]
    mapped = [
        d @ w for d, w in zip(residuals, whiten(sample_covariances(residuals))[0], strict=True)
    ]
    within = np.concatenate(
        [z[rng.integers(len(z), size=(N_RESAMPLES, len(z)))] for z in mapped], axis=1
    )
    test = HomogeneityTest(n_resamples=N_RESAMPLES, random_state=rng).fit(X, y)
    shipped = test.pvalue_
    plain, own = wald_statistic(X, sizes), studentised(X, sizes)
    bootstrap = resampled_pvalue(plain, wald_statistic(within, sizes))
    return {
        "shipped": shipped,
        "studentised permutation": resampled_pvalue(own, studentised(permuted, sizes)),
        "bootstrap within": bootstrap,
        "studentised bootstrap": resampled_pvalue(own, studentised(within, sizes)),
        "bootstrap if tails differ": max(shipped, bootstrap) if test.notes_ else shipped,
    }


def rates(rng: np.random.Generator, repeats: int, case: str, size: int, p: int) -> dict:
    setting, last = {
        "power: doubled variance": ("normal", 2 * np.eye(p)),
        "power: doubled, t5": ("t5", 2 * np.eye(p)),
        "power: no outlier drawn": ("normal", 0.5 / 0.95 * np.eye(p)),
    }.get(case, (case, None))
    results = [pvalues(rng, *draw(rng, setting, (size,) * 3, p, last)) for _ in range(repeats)]
    return {name: np.mean([result[name] <= 0.05 for result in results]) for name in results[0]}


if __name__ == "__main__":
    quick = options(__doc__).quick
    cases = ["one group outliers", "normal", "t5"]
    cases += ["power: doubled variance", "power: doubled, t5", "power: no outlier drawn"]
    cells = grid(case=cases, size=[20] if quick else [20, 50, 100], p=[2, 5])
    table = simulate(rates, 20 if quick else 1000, cells)
    show("Share rejected at 5 %, three equal groups", table.set_index(["case", "size", "p"]))
    power = table[table.case == "power: no outlier drawn"].set_index(["size", "p"])[["shipped"]]
    chance = 0.95 ** power.index.get_level_values("size").to_numpy()
    floor = power.assign(no_outlier=chance, floor=chance * power.shipped)
    show("False alarms that follow from the power alone, in 'one group outliers'", floor)
