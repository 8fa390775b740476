"""Check the user's arguments, and the memory that a request would take."""

from collections.abc import Hashable, Sequence
from datetime import date
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils import check_random_state

from covhomog._utils.errors import insufficient
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats, Seed
from covhomog._utils.words import as_typed, count, quote, quote_all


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


# Chosen: what a laptop can spare. A request for more is refused before it is allocated.
MEMORY_LIMIT = 2 * 2**30


def check_memory(n_floats: float, what: str, remedy: str, *, instead: Sequence[str] = ()) -> None:
    """Refuse work whose arrays would pass the limit, before they are allocated."""
    if 8 * n_floats > MEMORY_LIMIT:
        raise insufficient(
            f"{what} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GiB",
            remedy,
            instead=instead,
        )


def suggest(name: object, valid: Sequence[object]) -> str:
    """Sentences that give the closest valid name, if one is close, and list the valid names."""
    spellings = {str(option).strip().casefold(): option for option in valid}
    close = get_close_matches(str(name).strip().casefold(), spellings, n=1, cutoff=0.5)
    guess = f"Did you mean {quote(spellings[close[0]])}? " if close else ""
    return f"{guess}The choices are {quote_all(valid, 20)}."


def find_group(label: Any, labels: list[Hashable], argument: str) -> int:
    if label is None:
        raise ValueError(
            f"Pass {argument}=, the label of one group: {quote_all(labels, 20, 'or')}."
        )
    label = tuple(label) if is_list_like(label) else label
    # A date may be given as text or as another kind of date.
    alike = [
        known for known in labels if isinstance(known, date) and as_typed(known) == as_typed(label)
    ]
    label = alike[0] if len(alike) == 1 else label
    if label not in labels:
        raise ValueError(f"{argument}={quote(label)} is not a group. {suggest(label, labels)}")
    return labels.index(label)


def is_mask(chosen: Any, length: int) -> bool:
    """Whether this is one boolean for each of so many features."""
    return (
        hasattr(chosen, "__len__")
        and len(chosen) == length
        and all(isinstance(each, bool | np.bool_) for each in chosen)
    )


def find_features(chosen: Any, features: list[Hashable], argument: str) -> list[int]:
    """Positions from a boolean mask, from names, or from positions where not all are names."""
    if not is_list_like(chosen, allow_sets=False) or isinstance(chosen, dict):
        raise TypeError(f"{argument} must be a list of feature names or positions, not {chosen!r}.")
    if isinstance(chosen, pd.Series) and chosen.dtype.kind == "b":
        labelled = chosen.index.is_unique and all(name in chosen.index for name in features)
        chosen = chosen.loc[features] if labelled else chosen
    chosen = list(chosen)
    if chosen and is_mask(chosen, len(chosen)) and not is_mask(features, len(features)):
        if len(chosen) != len(features):
            raise ValueError(
                f"{argument} is a mask of {len(chosen):,} booleans, but there are "
                f"{count(len(features), 'column')}. Give one for each, or list the names."
            )
        return np.flatnonzero(chosen).tolist()
    by_name = all(name in features for name in chosen)
    positions = []
    for name in chosen:
        if not by_name and is_integer(name) and 0 <= name < len(features):
            positions.append(int(name))
        elif name in features:
            positions.append(features.index(name))
        else:
            raise ValueError(
                f"{argument} holds {quote(name)}, which is neither a feature nor a position "
                f"from 0 to {len(features) - 1}. {suggest(name, features)}"
            )
    return positions


def find_order(order: Any, features: list[Hashable]) -> list[int]:
    """A full ordering of the features."""
    if order is None:
        return list(range(len(features)))
    positions = find_features(order, features, "order")
    if sorted(positions) != list(range(len(features))):
        wrong = [name for j, name in enumerate(features) if positions.count(j) != 1]
        raise ValueError(
            f"order must give every feature once, but leaves out or repeats {quote_all(wrong)}. "
            f"The features are {quote_all(features, 20)}. To leave one out, drop it from X."
        )
    return positions


def read_square(matrix: Any, p: int, name: str) -> Floats:
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("complex numbers are unsupported")
        array = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a full {p} x {p} matrix of numbers ({error}).") from error
    if array.shape != (p, p):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape ({p}, {p}), with one row and "
            f"column for each feature (n_features={p})."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return array


def warn_of_unused_option(name: str, needed: str, notes: Notes) -> None:
    cause = f"The option {name} had no effect, because it needs {needed}."
    notes.warn("unused_option", cause, f"Pass that too, or leave {name} out.", subjects=[name])
