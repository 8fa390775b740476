"""Unbiased estimates of tr Σ², which need no p x p matrix."""

from typing import TypeVar

from covhomog._typing import Floats

Number = TypeVar("Number", float, Floats)


def unbiased_square_trace(
    square_trace: Number, trace: Number, fourth_sum: Number, n: Number
) -> Number:
    """Li and Chen's A for any distribution, from tr S², tr S, Σ |x - mean|⁴ and the rows."""
    inner = (n - 1) * (n - 2) * square_trace + trace**2 - n * fourth_sum / (n - 1)
    return (n - 1) / (n * (n - 2) * (n - 3)) * inner


def sampling_variances(
    square_trace: Floats, trace: Floats, fourth_sum: Floats, n: Floats
) -> tuple[Floats, Floats]:
    """Unbiased estimates of E ‖S - Σ‖² and of Var tr S, from the same four arguments."""
    inner = 2 * square_trace + (n**2 - 3 * n + 1) * trace**2 - n * fourth_sum / (n - 1)
    squared_trace = (n - 1) / (n * (n - 2) * (n - 3)) * inner  # Himeno and Yamada (2014)
    own = unbiased_square_trace(square_trace, trace, fourth_sum, n)
    return square_trace - own, trace**2 - squared_trace
