"""Search for the smallest groups at which a simulated power reaches an aim."""

import numpy as np
from scipy import special

from covhomog._utils.typing import Floats, Ints
from covhomog.base._rejections import Simulation, Tally

# Chosen: the smallest group's size at the first try. Fewer than two rows have no variance.
FIRST_SIZE, LEAST_SIZE = 10, 2
# Chosen: the search leaves a size once an interval of this confidence excludes the aim.
SEARCH_CONFIDENCE = 0.99
# Derived: near a power of 0.8, sizes this close differ by about a point, which is within the error
# of 1,000 samples.
SIZE_TOLERANCE = 0.025


def scaled_sizes(ratios: Floats, smallest: int) -> Ints:
    return np.ceil((smallest * ratios / ratios.min()).round(6)).astype(np.intp)


def search_sizes(
    simulation: Simulation, ratios: Floats, aim: float, most: int
) -> tuple[Ints, Tally]:
    """The sizes that reach the aim with all the samples, or else the largest that are allowed.

    The smallest group may have up to `most` rows.
    """
    error = np.sqrt(aim * (1 - aim) / simulation.n_samples)
    tallies: dict[int, Tally] = {}  # by the size of the smallest group

    def excludes_aim(tally: Tally) -> bool:
        low, high = tally.interval(SEARCH_CONFIDENCE)
        return tally.all_refused or not low <= aim <= high

    while True:
        high = min((n for n, tally in tallies.items() if tally.rate >= aim), default=0)
        low = max((n for n in tallies if n < high or not high), default=LEAST_SIZE - 1)
        if not tallies:
            size = min(FIRST_SIZE, most)
        elif not high and low == most:
            return scaled_sizes(ratios, most), tallies[most]
        elif not high:
            size = min(low * (2 if tallies[low].rate > aim / 3 else 4), most)
        elif high - low > max(SIZE_TOLERANCE * high, 1) and tallies[high].rate > aim + error:
            size = _interpolate(low, high, tallies, min(aim + error / 2, (1 + aim) / 2))
        elif tallies[high].n_samples == simulation.n_samples:
            return scaled_sizes(ratios, high), tallies[high]
        else:  # with all its samples, this size may yet fall short
            simulation.count(scaled_sizes(ratios, high), lambda _: False, tallies[high])
            continue
        tallies[size] = simulation.count(scaled_sizes(ratios, size), excludes_aim)


def _interpolate(low: int, high: int, tallies: dict[int, Tally], aim: float) -> int:
    """A size between the two. The probit of a power is nearly linear in the root of the size."""
    if low not in tallies:
        return (low + high) // 2
    rates = [(tallies[n].n_rejected + 0.5) / (tallies[n].n_samples + 1) for n in (low, high)]
    share = 0.5
    if rates[0] < aim < rates[1]:
        start, goal, end = special.ndtri([rates[0], aim, rates[1]])
        share = (goal - start) / (end - start)
    size = round(((1 - share) * low**0.5 + share * high**0.5) ** 2)
    return int(np.clip(size, low + 1, high - 1))
