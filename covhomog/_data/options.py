"""Checks on constructor arguments, and on the memory that a request would take."""

from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np
from sklearn.utils import check_random_state

from covhomog._data import thresholds
from covhomog._data.errors import InsufficientDataError
from covhomog._notes import quote, quote_all
from covhomog._typing import Seed


def check_option(name: str, value: object, valid: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in valid):
        raise ValueError(
            f"{name}={value!r} is not an option. Choose {quote_all(valid, len(valid), 'or')}."
        )


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: int, least: int = 1) -> None:
    problem = f"{name} must be a whole number of at least {least}, not {value!r}."
    if not is_integer(value):
        raise TypeError(problem)
    if value < least:
        raise ValueError(problem)


def check_number(name: str, value: object) -> None:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_level(alpha: float) -> None:
    check_number("alpha", alpha)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1, such as 0.05, not {alpha!r}.")


def check_jobs(n_jobs: int | None) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a positive whole number or -1 for all cores, not {n_jobs!r}."
        )


def check_seed(random_state: Seed) -> None:
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.RandomState
    ):
        return
    if not is_integer(random_state) or not 0 <= random_state < 2**32:
        raise ValueError(
            "random_state must be None, a whole number from 0 to 2**32 - 1, or a numpy "
            f"Generator or RandomState, not {random_state!r}."
        )


def make_generator(random_state: Seed) -> np.random.Generator:
    """A generator for one fit. As in scikit-learn, None follows numpy's global seed."""
    check_seed(random_state)
    if isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state.integers(2**32, size=4))
    if isinstance(random_state, Integral):
        return np.random.default_rng(int(random_state))
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Refuse work whose arrays would pass the limit, before they are allocated."""
    if 8 * n_floats > thresholds.MEMORY_LIMIT:
        raise InsufficientDataError(
            f"{what} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and the limit is "
            f"{thresholds.MEMORY_LIMIT / 2**30:g} GiB. {remedy}"
        )


def suggest(name: object, valid: Sequence[object]) -> str:
    """Sentences that give the closest valid name, if one is close, and list the valid names."""
    spellings = {str(option).strip().casefold(): option for option in valid}
    close = get_close_matches(str(name).strip().casefold(), spellings, n=1, cutoff=0.5)
    guess = f"Did you mean {quote(spellings[close[0]])}? " if close else ""
    return f"{guess}The choices are {quote_all(valid, 20)}."
