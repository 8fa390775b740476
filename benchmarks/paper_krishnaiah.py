"""Krishnaiah (1968) has no table, so this measures StepDownTest's error rate and coverage."""

import numpy as np
from populations import draw
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import StepDownTest

P = 3
MIXED = {"variances": ["all_pairs", "control", "successive"], "coefficients": ["control"] * 2}
TESTS = {
    "all pairs": StepDownTest(),
    "successive": StepDownTest(alternative="successive"),
    "control": StepDownTest(alternative="control", control=0),
    "mixed": StepDownTest(alternative=MIXED, control=0),
    "locally unbiased": StepDownTest(alternative="successive", limits="locally_unbiased"),
}
SIZES = [(20, 20, 20), (10, 25, 60, 15)]


def coverage(rng, repeats, test, sizes):
    """Each group has coefficients of its own, and residual variances of 1.

    Moving the coefficients moves the estimates by just as much, so an interval misses here
    exactly when it would reject under the null: one minus this is the family-wise error too.
    """
    slopes = np.triu(rng.normal(size=(len(sizes), P, P)), 1)
    labels, covered = np.repeat(range(len(sizes)), sizes), []
    for _ in range(repeats):
        X = np.concatenate(
            [
                rng.standard_normal((n, P)) @ np.linalg.inv(np.eye(P) - b)
                for n, b in zip(sizes, slopes, strict=True)
            ]
        )
        rows = TESTS[test].fit(X, labels).comparisons_
        entries = rows.predictor.fillna(0).to_numpy(dtype=int), rows.feature
        gaps = slopes[rows.group_a, *entries] - slopes[rows.group_b, *entries]
        truth = np.where(rows.kind == "variance", 1, gaps)
        covered.append(((rows.lower <= truth) & (truth <= rows.upper)).all())
    return {"covered": np.mean(covered)}


def error(rng, repeats, test, sizes, setting="normal", calibration="normal"):
    samples = (draw(rng, setting, sizes, P) for _ in range(repeats))
    chosen = StepDownTest(**{**TESTS[test].get_params(), "calibration": calibration})
    return rates(outcomes(chosen.set_params(n_resamples=99), samples, rng))


if __name__ == "__main__":
    repeats = 10 if options(__doc__).quick else 1000
    print(f"The standard error of each rate is about {np.sqrt(0.05 * 0.95 / repeats):.3f}.")
    show("Family-wise error at 5 %", simulate(error, repeats, grid(test=TESTS, sizes=SIZES)), False)
    cells = grid(test=list(TESTS)[:3], sizes=SIZES[1:])
    show("Coverage at 95 %", simulate(coverage, repeats, cells), False)
    cells = grid(test=list(TESTS)[:3], sizes=SIZES, setting=["t5"], calibration=["permutation"])
    show("Permuted, on t5 data", simulate(error, repeats, cells), False)
