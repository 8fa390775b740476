"""HomogeneityTest's level on the eight populations, and its power beside Schott's Table 2."""

import numpy as np
from populations import SAME_LAW, draw
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import BoxMTest, HomogeneityTest

DESIGNS = [(10, 10, 10), (20, 20, 20), (50, 50, 50), (60, 30, 15)]
EXTREME = [(125, 50), (1000, 50), (6000, 10), (3000, 3000, 20)]
CHANGES = {"V": np.diag([2.0, 4.0]), "C": np.array([[1, 0.5], [0.5, 1]])}


def level(rng, repeats, setting, sizes, p):
    samples = [draw(rng, setting, sizes, p) for _ in range(repeats)]
    box = rates(outcomes(BoxMTest(), samples[: repeats // 2], rng))["rejected"]
    return {**rates(outcomes(HomogeneityTest(n_resamples=99), samples, rng)), "Box's M": box}


def power(rng, repeats, setting, change, paper):
    samples = (draw(rng, setting, (21, 21), 2, CHANGES[change]) for _ in range(repeats))
    return {"ours": rates(outcomes(HomogeneityTest(), samples, rng))["rejected"]}


if __name__ == "__main__":
    arguments = options(__doc__, ["populations", "extreme", "power"])
    repeats = 20 if arguments.quick else 2000
    if "populations" in arguments.only:
        table = simulate(level, repeats, grid(setting=SAME_LAW, p=[2, 5], sizes=DESIGNS))
        for column in ["rejected", "warned", "Box's M"]:
            show(column, table.pivot(index="setting", columns=["p", "sizes"], values=column))
    if "extreme" in arguments.only:
        cells = grid(setting=["normal", "t5", "exponential"], p=[1, 2, 10], sizes=EXTREME)
        table = simulate(level, repeats // 5, cells)
        show("rejected", table.pivot(index=["setting", "p"], columns="sizes", values="rejected"))
    if "power" in arguments.only:
        cells = grid(setting=["normal", "t5"], change=CHANGES)
        cells = [
            {**c, "paper": v} for c, v in zip(cells, [0.707, 0.241, 0.357, 0.171], strict=True)
        ]
        show("Power, beside that of Schott's T2", simulate(power, repeats, cells), index=False)
