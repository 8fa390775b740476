"""HighDimensionalTest's level and power, with groups of 20, 30 and 40 rows and different means."""

import numpy as np
from populations import BANK, draw
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import HighDimensionalTest

SIZES = (20, 30, 40)
SETTINGS = ["normal", "t5", "exponential"]


def rejected(
    rng,
    repeats,
    setting,
    p,
    methods,
    change=None,
    calibration="permutation",
    sizes=SIZES,
    resamples=39,
):
    last = None
    if change == "many entries":  # a correlation of 0.3 between neighbouring features
        last = np.eye(p) + 0.3 * (np.eye(p, k=1) + np.eye(p, k=-1))
    elif change == "one pair":
        last = np.eye(p)
        last[0, 1] = last[1, 0] = 0.95
    elif change is not None:
        last = change * np.eye(p)
    row = {}
    for method in methods:
        samples = (draw(rng, setting, sizes, p, last) for _ in range(repeats))
        test = HighDimensionalTest(method=method, calibration=calibration, n_resamples=resamples)
        shifted = ((X + 3 * y[:, None], y) for X, y in samples)
        row[method] = rates(outcomes(test, shifted, rng, quick=True))
    return {method: result["rejected"] for method, result in row.items()}


def against_released(rng, repeats, setting, sizes, p, change=None):
    """The default and 0.2.0's, on the same samples."""
    neighbours = np.eye(p) + 0.3 * (np.eye(p, k=1) + np.eye(p, k=-1))
    changes = {name: make(p) for name, make in BANK.items()} | {"neighbours": neighbours}
    last = change * np.eye(p) if isinstance(change, float) else changes.get(change)
    samples = [draw(rng, setting, sizes, p, last) for _ in range(repeats)]
    new, old = (
        rates(
            outcomes(HighDimensionalTest(method=method, n_resamples=99), samples, rng, quick=True)
        )
        for method in ("auto", "combined+scale")
    )
    return {"default": new["rejected"], "silent": new["silent"], "0.2.0": old["rejected"]}


UNEQUAL_TAILS = grid(
    setting=["one group t5", "one group outliers"],
    sizes=[(60, 15), (30, 30), (15, 60), SIZES],
    p=[20, 100],
)
CHANGES = [
    0.85,
    1.2,
    "neighbours",
    "correlation 0.95",
    "variance 3",
    "variance 0.1",
    "all correlations 0.35",
]
BANK_CELLS = grid(
    setting=["normal"], sizes=[(60, 15), (30, 30), SIZES], p=[20, 100], change=CHANGES
)


if __name__ == "__main__":
    every, default = ("combined", "li_chen", "schott", "max"), "combined+welch"
    runs = {
        "True nulls": (800, grid(setting=SETTINGS, p=[40, 200], methods=[every])),
        "True nulls, the default": (800, grid(setting=SETTINGS, p=[40, 200], methods=[(default,)])),
        "True nulls, p = 3,000": (
            500,
            grid(setting=SETTINGS, p=[3000], methods=[("li_chen",)]),
        ),
        "True nulls, many features": (
            500,
            grid(
                setting=[*SETTINGS, "contaminated"],
                p=[3000, 20_000],
                sizes=[SIZES, (60, 15), (8, 8)],
                methods=[("li_chen+welch",)],
            ),
        ),
        "True nulls, 1,000 features": (
            500,
            grid(setting=["t5", "contaminated"], p=[1000], sizes=[(30, 10)], methods=[(default,)]),
        ),
        "True nulls, small groups": (
            1000,
            grid(
                setting=["normal", "t5", "contaminated"],
                p=[200],
                sizes=[(5, 5), (8, 8)],
                methods=[(default, "combined+scale")],
            ),
        ),
        "True nulls, few features": (
            500,
            grid(
                setting=[*SETTINGS, "lognormal"],
                p=[5],
                sizes=[(40, 40, 40), (100, 20), (70, 5)],
                methods=[("auto", default)],
                calibration=["auto"],
            ),
        ),
        "True nulls, unequal groups": (
            1000,
            grid(
                setting=SETTINGS, p=[100], sizes=[(60, 15)], methods=[(default,)], resamples=[199]
            ),
        ),
        "Power against scale": (
            200,
            grid(
                setting=SETTINGS,
                p=[100],
                sizes=[(60, 15)],
                change=[0.7, 1.4],
                methods=[(default, "combined")],
                resamples=[199],
            ),
        ),
        "True nulls, asymptotic": (
            400,
            grid(
                setting=SETTINGS,
                p=[100],
                sizes=[SIZES, (100, 100), (60,) * 5],
                methods=[every[1:]],
                calibration=["asymptotic"],
            ),
        ),
    }
    changes = {"sizes": [SIZES, (80, 80)], "change": ["many entries", "one pair"]}
    for title, methods in [("Power", every[:2] + every[3:]), ("Power, the default", (default,))]:
        runs[title] = 200, grid(setting=["normal"], p=[40, 200], **changes, methods=[methods])
    paired = {"Unequal tails": (500, UNEQUAL_TAILS), "Power on normal data": (200, BANK_CELLS)}
    arguments = options(__doc__, runs | paired)
    for title in (title for title in arguments.only if title in paired):
        table = simulate(
            against_released, 2 if arguments.quick else paired[title][0], paired[title][1]
        )
        show(title, table, index=False)
        print(table[["default", "0.2.0"]].mean().to_string())
    for title in (title for title in arguments.only if title in runs):
        repeats, cells = runs[title]
        table = simulate(rejected, 3 if arguments.quick else repeats, cells)
        show(title, table.drop(columns="methods"), index=False)
