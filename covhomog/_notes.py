"""The sentences that a fit leaves for the user, and how they quote the user's names."""

import re
import textwrap
import warnings
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time

import numpy as np

from covhomog.exceptions import AssumptionWarning

LINE_WIDTH = 88


@dataclass
class Notes:
    """Collects notes during a fit. Doubts become warnings once the fit is complete."""

    sentences: list[str] = field(default_factory=list)
    doubts: dict[Hashable, Warning] = field(default_factory=dict)
    every_doubt: dict[Hashable, str] = field(default_factory=dict)  # `settle` leaves these
    against_rejection: set[Hashable] = field(default_factory=set)
    some_part_rejected: bool = False  # by a test that reports several hypotheses

    def add(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def doubt(
        self, key: Hashable, sentence: str, category: type[Warning] = AssumptionWarning
    ) -> None:
        """`key` says which doubt this is, whatever its wording and its figures.

        A doubt that can arise for several groups or columns has a tuple that names them.
        """
        if key not in self.doubts:
            self.add(sentence)
            self.doubts[key], self.every_doubt[key] = category(sentence), sentence

    def doubt_rejection(self, key: Hashable, sentence: str) -> None:
        """A doubt that the test rejects too often. Where it does not reject, it is only a note."""
        self.doubt(key, sentence)
        self.against_rejection.add(key)

    def settle(self, rejected: bool) -> None:
        if not (rejected or self.some_part_rejected):
            self.doubts = {k: v for k, v in self.doubts.items() if k not in self.against_rejection}

    def warn(self, skip: Container[Hashable] = ()) -> None:
        """Raise the doubts as warnings, at the line that called the calling method."""
        for key, doubt in self.doubts.items():
            if key not in skip:
                warnings.warn(doubt, stacklevel=3)


def plain(name: object) -> str:
    """A label or column name as the user typed it."""
    if isinstance(name, tuple):
        return f"({', '.join(map(plain, name))})"
    if isinstance(name, datetime) and name.time() == time():
        return str(name.date())
    return str(name)


def quote(name: object) -> str:
    """Like `plain`, with text in quotes. `repr` would escape the user's characters."""
    if isinstance(name, tuple):
        return f"({', '.join(map(quote, name))})"
    return f"'{name}'" if isinstance(name, str | np.str_) else plain(name)


def join(phrases: Iterable[str], most: int = 8, last: str = "and") -> str:
    """'a, b and c', cut short after `most` phrases."""
    items = list(phrases)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def quote_all(names: Iterable[object], most: int = 8, last: str = "and") -> str:
    return join(map(quote, names), most, last)


def name_features(names: Iterable[object], most: int = 8) -> str:
    """Names in quotes, or "features 0 and 2" for columns that have only numbers."""
    listed = list(names)
    word = f"feature{'s' * (len(listed) > 1)} " * all(
        isinstance(n, int | np.integer) for n in listed
    )
    return word + quote_all(listed, most)


def count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_pvalue(pvalue: float, at_floor: bool = False) -> str:
    """`at_floor` says that the resamples could give no smaller one."""
    return "p < 1e-300" if pvalue < 1e-300 else f"p {'<=' if at_floor else '='} {pvalue:.3g}"


def wrap(text: str, first: str = "") -> str:
    """Fill a paragraph for a terminal, under a hanging prefix. Names and figures stay whole."""
    glued = re.sub(r"\bp (<?=|<) (?=\d)|(?<=\d) (?=%)", lambda m: m[0].replace(" ", "\0"), text)
    return textwrap.fill(
        glued,
        LINE_WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")


def within(group: Hashable | None) -> str:
    return "" if group is None else f" within group {quote(group)}"


def list_problems(problems: Sequence[str]) -> str:
    if len(problems) == 1:
        return problems[0]
    numbered = (f"\n{number}. {problem}" for number, problem in enumerate(problems, 1))
    return f"These data have {len(problems)} problems.{''.join(numbered)}"
