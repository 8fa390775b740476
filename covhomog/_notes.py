"""The sentences that a fit leaves for the user, and how they quote the user's names."""

import re
import textwrap
import threading
import warnings
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time

import numpy as np

from covhomog.exceptions import AssumptionWarning, InsufficientDataError

LINE_WIDTH = 88


@dataclass(frozen=True)
class Note:
    """A fact for the user. With a `category` it is a caveat, which is also raised as a warning."""

    kind: str  # which note this is, whatever its wording and its figures
    cause: str
    remedy: str = ""
    category: type[Warning] | None = AssumptionWarning
    subject: Hashable = None  # the group or column, for a kind that can arise for several
    against_rejection: bool = False  # it says that the test rejects too often

    @property
    def key(self) -> Hashable:
        return self.kind, self.subject

    @property
    def text(self) -> str:
        return f"{self.cause} {self.remedy}" if self.remedy else self.cause


# Held while the warning filters are swapped, so that another thread's fit loses no warning.
FILTERS_LOCK = threading.RLock()


@dataclass
class Notes:
    """Collects the notes of a fit. Its warnings are raised once the fit is complete."""

    entries: list[Note] = field(default_factory=list)
    rejected: bool = False  # whether the test rejected any of its hypotheses

    def add(self, text: str, kind: str = "") -> None:
        self.entries.append(Note(kind, text, category=None))

    def keep(self, note: Note) -> None:
        """Of the caveats with one key, only the first is kept."""
        if all(note.key != other.key for other in self.caveats):
            self.entries.append(note)

    def warn(
        self,
        kind: str,
        cause: str,
        remedy: str,
        category: type[Warning] = AssumptionWarning,
        *,
        subject: Hashable = None,
    ) -> None:
        self.keep(Note(kind, cause, remedy, category, subject))

    def warn_if_rejected(
        self, kind: str, cause: str, remedy: str, *, subject: Hashable = None
    ) -> None:
        """For a test that may reject too often. Where it does not reject, this is only a note."""
        self.keep(Note(kind, cause, remedy, subject=subject, against_rejection=True))

    @property
    def texts(self) -> list[str]:
        return [note.text for note in self.entries]

    @property
    def caveats(self) -> list[Note]:
        return [note for note in self.entries if note.category is not None]

    @property
    def against_rejection(self) -> bool:
        return any(note.against_rejection for note in self.entries)

    @property
    def warnings(self) -> list[Note]:
        """The caveats that bear on this result."""
        return [note for note in self.caveats if self.rejected or not note.against_rejection]

    def emit(self, skip: Container[Hashable] = ()) -> None:
        """Raise the warnings, at the line that called the calling method."""
        for note in self.warnings:
            if note.key not in skip:
                with FILTERS_LOCK:
                    warnings.warn(note.text, note.category, stacklevel=3)


def insufficient(
    cause: str,
    remedy: str,
    *,
    figures: str = "",
    features: Sequence[int] = (),
    groups: Sequence[int] = (),
) -> InsufficientDataError:
    """An error that keeps its cause, and the positions whose removal would end it."""
    error = InsufficientDataError(f"{cause}{figures}. {remedy}")
    error._cause, error._features, error._groups = f"{cause}.", features, groups
    return error


def list_in(error: Exception, problems: Sequence[str]) -> None:
    """Make the error's message a list of these problems."""
    error.args = (list_problems(problems),)


def as_typed(name: object) -> str:
    """A label or column name as the user typed it."""
    if isinstance(name, tuple):
        return f"({', '.join(map(as_typed, name))})"
    if isinstance(name, datetime) and name.time() == time():
        return str(name.date())
    return str(name)


def quote(name: object) -> str:
    """Like `as_typed`, with text in quotes. `repr` would escape the user's characters."""
    if isinstance(name, tuple):
        return f"({', '.join(map(quote, name))})"
    return f"'{name}'" if isinstance(name, str | np.str_) else as_typed(name)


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
    if all(isinstance(name, int | np.integer) for name in listed):
        return f"{plural('feature', len(listed))} {quote_all(listed, most)}"
    return quote_all(listed, most)


def plural(noun: str, number: int | np.integer) -> str:
    return noun if number == 1 else f"{noun}s"


def count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {plural(noun, number)}"


def format_number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def format_df(df: float) -> str:
    """In full, with up to two decimals."""
    return f"{df:.2f}".rstrip("0").removesuffix(".")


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
