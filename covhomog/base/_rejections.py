"""Count how often a test rejects in simulated samples."""

import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import stats

from covhomog._core.resampling import is_at_floor
from covhomog._data.population import Population
from covhomog._utils.notes import FILTERS_LOCK
from covhomog._utils.processes import map_processes
from covhomog._utils.typing import Ints
from covhomog._utils.words import join, quote
from covhomog.base._decision import configured
from covhomog.base._test import BaseTest, run_test
from covhomog.exceptions import InsufficientDataError


@dataclass
class Tally:
    """What a test did with the samples so far."""

    n_samples: int = 0
    n_rejected: int = 0
    n_at_floor: int = 0  # not rejected, though the resamples could give no smaller p-value
    refusals: list[str] = field(default_factory=list)  # the reason for each sample not tested
    effects: list[str] = field(default_factory=list)  # the rows of the test's effects_

    def __iadd__(self, other: "Tally") -> "Tally":
        self.n_samples += other.n_samples
        self.n_rejected += other.n_rejected
        self.n_at_floor += other.n_at_floor
        self.refusals += other.refusals
        self.effects = self.effects or other.effects
        return self

    @property
    def rate(self) -> float:
        return self.n_rejected / self.n_samples

    @property
    def all_refused(self) -> bool:
        return len(self.refusals) == self.n_samples

    def interval(self, confidence: float) -> tuple[float, float]:
        """Clopper and Pearson's two-sided interval for the rate."""
        low, high = stats.binomtest(self.n_rejected, self.n_samples).proportion_ci(confidence)
        return float(low), float(high)


# Chosen: the samples before the first look at a tally, and the most in one task of a worker.
FIRST_LOOK, SAMPLES_PER_TASK = 10, 25
# Chosen: a sample of this many values can take seconds, so the looks come after every two.
LARGE_SAMPLE_VALUES = 50_000
# Chosen: each look adds this share of the samples so far.
LOOK_GROWTH = 0.5


@dataclass(frozen=True)
class Simulation:
    """Each sample has a seed of its own, so a tally depends on neither `n_jobs` nor its looks."""

    test: BaseTest
    population: Population
    alpha: float
    n_samples: int
    seed: int
    n_jobs: int | None
    advance: Callable[[int], object] = int  # shows the progress
    effect: str | None = None  # the row of effects_ whose p-value decides

    def count(
        self, sizes: Ints, enough: Callable[[Tally], bool], tally: Tally | None = None
    ) -> Tally:
        """Add samples to a tally, until it has them all or is `enough`."""
        tally = tally or Tally()
        least = (
            FIRST_LOOK if sizes.sum() * len(self.population.features) < LARGE_SAMPLE_VALUES else 2
        )
        run = partial(_count, self.test, self.population, sizes, self.alpha, self.effect, self.seed)
        while (done := tally.n_samples) < self.n_samples and not (done and enough(tally)):
            more = range(done, min(done + max(least, int(LOOK_GROWTH * done)), self.n_samples))
            step = int(np.clip(len(more) // FIRST_LOOK, 1, SAMPLES_PER_TASK))
            tasks = [more[start : start + step] for start in range(0, len(more), step)]
            for part in map_processes(run, tasks, self.n_jobs):
                tally += part
                self.advance(part.n_samples)
        return tally


def _pvalue(test: BaseTest, effect: str | None) -> float:
    if effect is None:
        return test.pvalue_
    if (effects := getattr(test, "effects_", None)) is None:
        raise ValueError(f"{type(test).__name__} tests no separate effects. Leave effect=None.")
    if effect not in effects.index.tolist():
        raise ValueError(
            f"effect must be {join(map(quote, effects.index), last='or')}, not {effect!r}."
        )
    return float(effects.loc[effect, "pvalue"])


def _count(
    test: BaseTest,
    population: Population,
    sizes: Ints,
    alpha: float,
    effect: str | None,
    seed: int,
    samples: range,
) -> Tally:
    tally, test = Tally(len(samples)), configured(copy(test), _sufficient_pvalue=alpha)
    with FILTERS_LOCK, warnings.catch_warnings(action="ignore"):  # a user's own test may warn
        for sample in samples:
            rng = np.random.default_rng([seed, sample])
            data = population.draw(rng, sizes)
            try:
                notes = run_test(configured(test, random_state=rng), data, pvalue_only=True)
            except InsufficientDataError as reason:
                tally.refusals.append(str(reason))
                continue
            if (effects := getattr(test, "effects_", None)) is not None:
                tally.effects = effects.index.tolist()
            if np.isnan(pvalue := _pvalue(test, effect)):
                tally.refusals.append(" ".join(notes.texts))
            elif pvalue <= alpha:
                tally.n_rejected += 1
            elif (null := test.null_distribution_) is not None:
                tally.n_at_floor += is_at_floor(pvalue / test._least_rank, len(null))
    return tally
