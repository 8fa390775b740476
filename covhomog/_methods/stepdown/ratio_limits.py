"""Two-sided limits for x = log(X_a / X_b), where X_a and X_b are independent χ² variables.

A pair's level is split between its tails. The split is held as the logit of the lower share.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from covhomog._typing import Floats

_STEPS = 60


@dataclass(frozen=True)
class LogRatios:
    """The distributions of x for several pairs. Half of each side's degrees of freedom."""

    half_a: Floats
    half_b: Floats

    def tails(self, x: Floats) -> tuple[Floats, Floats]:
        return (
            special.betainc(self.half_a, self.half_b, special.expit(x)),
            special.betainc(self.half_b, self.half_a, special.expit(-x)),
        )

    def log_density(self, x: Floats) -> Floats:
        """This density is l f(l) for the F density f, at the matching F ratio l."""
        kernel = self.half_a * special.log_expit(x) + self.half_b * special.log_expit(-x)
        return kernel - special.betaln(self.half_a, self.half_b)

    def slope(self, x: Floats) -> Floats:
        """The derivative of the log density."""
        return self.half_a * special.expit(-x) - self.half_b * special.expit(x)

    def limits(self, level: float, splits: Floats) -> tuple[Floats, Floats]:
        lower = special.betaincinv(self.half_a, self.half_b, level * special.expit(splits))
        upper = special.betaincinv(self.half_b, self.half_a, level * special.expit(-splits))
        return special.logit(lower), -special.logit(upper)

    def unbiased_splits(self, level: float) -> Floats:
        """The splits whose two limits have equal density, by Newton's method."""
        splits = np.zeros(len(self.half_a))
        if np.array_equal(self.half_a, self.half_b):
            return splits
        level = float(np.clip(level, 1e-100, 1 - 1e-4))
        for _ in range(_STEPS):
            limits = np.array(self.limits(level, splits))
            heights = self.log_density(limits)
            moves = self.slope(limits) * np.exp(np.log(level) - heights)
            derivative = (moves[0] - moves[1]) * special.expit(splits) * special.expit(-splits)
            step = np.clip((heights[0] - heights[1]) / derivative, -1, 1)
            splits = splits - step
            if np.abs(step).max() < 1e-10:
                break
        return splits

    def unbiased_level(self, x: Floats) -> Floats:
        """The level at which x lies on an unbiased limit."""
        mode = np.log(self.half_a / self.half_b)
        other = 2 * mode - x
        # Close to the mode the mirror image is exact enough, and Newton's step is all rounding.
        solve = (self.half_a != self.half_b) & (np.abs((x - mode) * self.slope(x)) > 1e-6)
        target = self.log_density(x)
        for _ in range(_STEPS if solve.any() else 0):
            step = (
                (self.log_density(other) - target) * solve / np.where(solve, self.slope(other), 1)
            )
            other = other - step
            if np.all(np.abs(step) <= 1e-9 * np.abs(other - mode)):
                break
        lower, upper = np.minimum(x, other), np.maximum(x, other)
        return np.minimum(self.tails(lower)[0] + self.tails(upper)[1], 1)
