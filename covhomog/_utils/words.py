"""How a message quotes the user's names, and writes counts and numbers."""

import re
import textwrap
from collections.abc import Hashable, Iterable
from datetime import datetime, time

import numpy as np

LINE_WIDTH = 88


def as_typed(name: object) -> str:
    """A label or column name as the user typed it."""
    if isinstance(name, tuple):
        return f"({', '.join(map(as_typed, name))})"
    if isinstance(name, datetime) and name.time() == time():
        return f"{name.year:04}-{name.month:02}-{name.day:02}"
    return str(name)


def quote(name: object) -> str:
    """A name as typed, with text in quotes. `repr` would escape the user's characters."""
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


def format_rough(value: float) -> str:
    """An estimate to two digits, or to two decimals where it lies near 1."""
    if 0.95 <= value < 1.5:
        return f"{value:.2f}".rstrip("0").removesuffix(".")
    return format_number(float(f"{value:.2g}"), 2)


def format_level(level: float) -> str:
    return f"{100 * level:g} %"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def format_df(df: float) -> str:
    """Degrees of freedom in full, with up to two decimals where those can matter."""
    return f"{df:.0f}" if df >= 1000 else f"{df:.2f}".rstrip("0").removesuffix(".")


def format_rough_pvalue(pvalue: float) -> str:
    """A p-value that may have been extrapolated, so that a small one has no digits to trust."""
    return "p < 0.001" if pvalue < 0.001 else format_pvalue(pvalue)


def format_pvalue(pvalue: float, at_floor: bool = False) -> str:
    """A p-value in a sentence. `at_floor` says that the resamples could give no smaller one."""
    return "p < 1e-300" if pvalue < 1e-300 else f"p {'<=' if at_floor else '='} {pvalue:.3g}"


def wrap(text: str, first: str = "", width: int = LINE_WIDTH) -> str:
    """Fill a paragraph for a terminal, under a hanging prefix. Names and figures stay whole."""
    glued = re.sub(r"\bp (<?=|<) (?=\d)|(?<=\d) (?=%)", lambda m: m[0].replace(" ", "\0"), text)
    return textwrap.fill(
        glued,
        width,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=True,
        break_on_hyphens=False,
    ).replace("\0", " ")


def within(group: Hashable | None) -> str:
    return "" if group is None else f" within group {quote(group)}"
