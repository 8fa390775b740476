"""From columns of labels to one group number for each row."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from covhomog._data.advice import HOW_TO_STACK
from covhomog._data.mistakes import MEASUREMENT_SHARE
from covhomog._data.tables import decode_dictionary, native_order
from covhomog._notes import Note, as_typed, join, quote
from covhomog._typing import Bools, Ints
from covhomog.exceptions import InsufficientDataError

# For each grouping key: the position of each category, or None where labels are sorted.
Categories: TypeAlias = list[dict[Hashable, int] | None]


@dataclass(frozen=True)
class Labels:
    """Which group each row belongs to."""

    codes: Ints  # a position in `names`, or -1 where the label is missing
    names: list[Hashable]
    categories: Categories
    missing: list[tuple[str, Bools]]  # for each key with gaps: its description, and where

    def unlabelled(self, rows: Ints) -> Bools:
        """Which of these rows have no key at all."""
        if len(self.missing) < len(self.categories):
            return np.zeros(len(rows), dtype=bool)
        return np.all([gaps[rows] for _, gaps in self.missing], axis=0)


def read_labels(keys: Sequence[pd.Series], *, whole: bool) -> Labels:
    """Cross the keys into groups. `whole` says that these are all the rows, not one chunk."""
    keys = [decode_dictionary(key) for key in keys]
    factors = [_factorize(key, whole) for key in keys]
    missing = [
        ("groups" if key.name is None else f"column {quote(key.name)}", codes < 0)
        for key, (codes, _) in zip(keys, factors, strict=True)
        if len(codes) and codes.min() < 0
    ]
    codes, names = factors[0] if len(keys) == 1 else _cross(factors)
    categories: Categories = [
        {_python_label(name): rank for rank, name in enumerate(key.cat.categories.array)}
        if isinstance(key.dtype, pd.CategoricalDtype)
        else None
        for key in keys
    ]
    order = sort_order(names, categories)
    if order != list(range(len(order))):
        codes = renumber(codes, order, len(names))
    return Labels(codes, [names[old] for old in order], categories, missing)


def renumber(codes: Ints, kept: Sequence[int] | Ints, n_groups: int) -> Ints:
    """Number the groups by their place in `kept`. Others get -1, and -1 stays."""
    table = np.full(n_groups + 1, -1, dtype=np.intp)
    table[np.asarray(kept, dtype=np.intp)] = np.arange(len(kept))
    return table[codes]


# Chosen: the rows that it takes to say so, of a whole table and of one chunk.
MEASUREMENT_ROWS, MEASUREMENT_CHUNK_ROWS = 10, 10_000


def label_codes(key: pd.Series) -> tuple[Ints, Any]:
    """A number for each distinct label, or -1 where it is missing or blank, and those labels."""
    try:
        codes, distinct = native_order(decode_dictionary(key)).array.factorize()
    except TypeError as error:
        raise TypeError(
            f"Each label must be text, a number, a date or a tuple ({error})."
        ) from error
    if distinct.dtype.kind in "biufmM":  # Arrow holds NaN apart from missing values
        kept = np.flatnonzero(~pd.isna(np.asarray(distinct)))
    else:
        kept = np.flatnonzero([not _is_blank(name) for name in distinct])
    return (
        (renumber(codes, kept, len(distinct)), distinct[kept])
        if len(kept) < len(distinct)
        else (codes, distinct)
    )


def _factorize(key: pd.Series, whole: bool) -> tuple[Ints, list[Hashable]]:
    codes, distinct = label_codes(key)
    n_rows = len(codes)
    enough = n_rows >= (MEASUREMENT_ROWS if whole else MEASUREMENT_CHUNK_ROWS)
    if enough and len(distinct) > MEASUREMENT_SHARE * n_rows:
        source = "The labels" if key.name is None else f"The labels in {quote(key.name)}"
        raise InsufficientDataError(
            f"{source} look like a continuous measurement or an ID, not like groups: "
            f"{len(distinct):,} distinct values in {n_rows:,} rows. Pass the column that names "
            "the groups, or bin this one with pd.qcut. " + HOW_TO_STACK
        )
    return codes, [_python_label(name) for name in distinct]


def _python_label(name: Any) -> Hashable:
    """A numpy scalar as the user would type it."""
    if isinstance(name, np.datetime64 | np.timedelta64):
        return pd.Series([name]).iloc[0]
    if isinstance(name, np.float16 | np.float32):
        return float(str(name))  # item() would turn 0.1 into 0.10000000149
    return name.item() if isinstance(name, np.generic) else name


def _is_blank(name: Any) -> bool:
    if isinstance(name, tuple):
        return any(map(_is_blank, name))
    return not name.strip() if isinstance(name, str) else pd.isna(name) is True


def _cross(factors: list[tuple[Ints, list[Hashable]]]) -> tuple[Ints, list[Hashable]]:
    """The combinations of keys that occur, labelled by tuples."""
    complete = np.all([codes >= 0 for codes, _ in factors], axis=0)
    cell_codes = np.zeros(np.count_nonzero(complete), dtype=np.intp)
    cells: list[Any] = [()]
    for codes, names in factors:
        cell_codes, pairs = pd.factorize(cell_codes * len(names) + codes[complete])
        cells = [(*cells[pair // len(names)], names[pair % len(names)]) for pair in pairs]
    crossed = np.full(len(complete), -1, dtype=np.intp)
    crossed[complete] = cell_codes
    return crossed, cells


def sort_order(names: Sequence[Any], categories: Categories) -> list[int]:
    """The positions of the labels in category order, else sorted, with numbers first."""

    def rank(position: int) -> list[tuple[Any, ...]]:
        parts = names[position] if len(categories) > 1 else [names[position]]
        return [
            ("", "", ranks[part]) if ranks and part in ranks else _sort_key(part)
            for part, ranks in zip(parts, categories, strict=True)
        ]

    try:
        return sorted(range(len(names)), key=rank)
    except TypeError:  # labels of a type that has no order, such as an Enum
        return sorted(range(len(names)), key=lambda position: str(names[position]))


def _sort_key(name: Any) -> tuple[Any, ...]:
    if isinstance(name, tuple):
        return "other", "tuple", [_sort_key(part) for part in name]
    if isinstance(name, Real):
        return "number", "", name
    return "other", type(name).__name__, name


def label_array(names: Sequence[Hashable]) -> np.ndarray:
    """A one-dimensional array of the labels, numeric if they are all of one numeric type."""
    if {type(name) for name in names} in ({int}, {float}, {bool}):
        return np.array(names)
    return np.fromiter(names, dtype=object, count=len(names))


def describe_near_duplicates(names: Iterable[Hashable]) -> list[Note]:
    """A warning for each set of labels that differ only in how they are written."""
    spellings = defaultdict(list)
    for name in names:
        parts = name if isinstance(name, tuple) else (name,)
        spellings[tuple(_bare_spelling(as_typed(part)) for part in parts)].append(name)
    found = []
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        shown = [quote(name) for name in alike]
        if len({_visible(text) for text in shown}) < len(shown):
            shown = [
                f"{text} ({as_typed(name)!a})" for text, name in zip(shown, alike, strict=True)
            ]
        cause = (
            f"The labels {join(shown)} differ only in case, surrounding space, Unicode form or "
            "type, and are treated as separate groups."
        )
        remedy = (
            "If they are one group, clean them first, for example with "
            "pd.Series(labels, dtype='string').str.normalize('NFKC').str.strip().str.lower()."
        )
        found.append(Note("similar labels", cause, remedy, subject=tuple(alike)))
    return found


def _visible(text: str) -> str:
    kept = (letter for letter in text if unicodedata.category(letter) != "Cf")
    return text if text.isascii() else unicodedata.normalize("NFKC", "".join(kept))


def _bare_spelling(text: str) -> str:
    return _visible(text).strip().casefold()
