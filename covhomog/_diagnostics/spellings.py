"""Labels that differ only in how they are written."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable

from covhomog._reading.labels import label_codes
from covhomog._reading.roles import Role
from covhomog._reading.rows import Reading
from covhomog._utils.notes import Note
from covhomog._utils.words import as_typed, count, join, quote

_CLEANING = "pd.Series(labels, dtype='string').str.normalize('NFKC').str.strip().str.lower()"
_DIFFERENCES = "differ only in case, surrounding space, Unicode form or type"


def find_group_spellings(labels: Iterable[Hashable]) -> list[Note]:
    """A warning for each set of groups whose labels differ only in how they are written."""
    return [
        Note(
            "similar_labels",
            f"The labels {_quote_spellings(alike)} {_DIFFERENCES}, and are treated as separate "
            "groups.",
            f"If they are one group, clean them first, for example with {_CLEANING}.",
            subjects=alike,
        )
        for alike in _alike_spellings(labels)
    ]


def find_other_spellings(reading: Reading) -> list[Note]:
    """A warning for each column of clusters, strata or categories that has such labels."""
    kinds: dict[Role, str] = {"clusters": "clusters", "by": "strata", "covariates": "categories"}
    found = []
    for role, kind in kinds.items():
        for j, column in enumerate(reading.roles.columns.get(role, [])):
            measured = role == "covariates" and not reading.side[role].categorical[j]
            if measured or column.values.dtype.kind in "biufmM":
                continue
            if sets := _alike_spellings(label_codes(column)[1].tolist()):
                others = f", as do those of {count(len(sets) - 1, 'more set')}" if sets[1:] else ""
                cause = (
                    f"The labels {_quote_spellings(sets[0])} {_DIFFERENCES}{others}. They are "
                    f"treated as separate {kind}."
                )
                remedy = f"If they are the same, clean them first, for example with {_CLEANING}."
                found.append(Note("similar_labels", cause, remedy, subjects=sets[0]))
    return found


def _alike_spellings(labels: Iterable[Hashable]) -> list[list[Hashable]]:
    spellings = defaultdict(list)
    for label in labels:
        spellings[_bare_spelling(label)].append(label)
    return [alike for alike in spellings.values() if len(alike) > 1]


def _quote_spellings(alike: list[Hashable]) -> str:
    shown = [quote(label) for label in alike]
    if len({_visible(text) for text in shown}) < len(shown):
        shown = [f"{text} ({as_typed(label)!a})" for text, label in zip(shown, alike, strict=True)]
    return join(shown)


def _visible(text: str) -> str:
    if text.isascii():
        return text
    kept = (letter for letter in text if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFKC", "".join(kept))


def _bare_spelling(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_bare_spelling, label))
    return _visible(as_typed(label)).strip().casefold()
