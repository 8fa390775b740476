"""Columns that number the rows or name the subjects, and so are no measurements."""

import re
from collections.abc import Hashable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from covhomog._diagnostics.dependence import DEPENDENCE_HARM, LEAST_DEPENDENCE_ROWS
from covhomog._diagnostics.design_effects import Dependence, column_effects
from covhomog._diagnostics.hidden_clusters import ALIKE_PVALUE, likeness
from covhomog._reading.containers import label_numbers
from covhomog._reading.mistakes import is_unnamed
from covhomog._reading.rows import Reading
from covhomog._reading.snippets import how_to_cluster, how_to_drop
from covhomog._utils.notes import Note
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import as_typed, quote

_ID_WORDS = {"id", "uid", "pid", "rowid", "identifier"}
_ID_NAMES = re.compile(
    r"(row|case|subject|subj|participant|person|patient|respondent|record|serial|obs|sample)"
    r"(id|no|nr|num|number|names?|code)?|index|idx|no|nr|level0"
)


def is_named_like_id(name: Hashable) -> bool:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", as_typed(name)).lower())
    return bool(_ID_WORDS & set(words) or _ID_NAMES.fullmatch("".join(words)))


# Chosen: the first rows, which rule out most columns as IDs at no cost.
ID_SCREEN_ROWS = 2000
# Derived: eight whole numbers are consecutive by chance in under 0.3 % of samples. Fewer count
# only under the name of an ID.
LEAST_ID_ROWS = 8


def find_identifiers(reading: Reading) -> list[Note]:
    """A warning for each feature that looks like an ID. A chunk needs stronger signs."""
    found = []
    for name, column, codes in _whole_number_features(reading):
        if not len(column):
            continue
        if is_unnamed(name) or _numbers_the_rows(column, codes, name, reading.whole):
            cause = f"Column {quote(name)} looks like a row number or an ID, not a measurement."
            remedy = (
                "It was tested as a feature, which can decide the result. Leave it out, as with "
                f"{how_to_drop(reading.roles.table.code, [name])}."
            )
            if _repeats_evenly(column, name):
                remedy += (
                    " If the same subjects are in every group, the rows are not independent: pass "
                    f"clusters={name!r}, or pivot to one row for each."
                )
            found.append(Note("identifier", cause, remedy, subject=name))
    return found


def _whole_number_features(reading: Reading) -> Iterator[tuple[Hashable, Floats, Ints]]:
    """Each such feature's name, its values that are present, and their groups."""
    values, head = reading.values, reading.values[:ID_SCREEN_ROWS]
    for j in np.nonzero(~(head > np.floor(head)).any(axis=0))[0].tolist():
        present = ~np.isnan(values[:, j])
        yield reading.data.features[j], values[present, j], reading.labels.codes[present]


def find_repeated_ids(reading: Reading) -> list[Note]:
    """A warning for each column, tested or not, that names subjects who have several rows."""
    others = [] if "clusters" in reading.side else reading.roles.untested()
    found = [
        _weighed(note, column, reading)
        for name, column, *_ in chain(reading.text_columns, others)
        if is_named_like_id(name) and (note := _repeated_id(label_numbers(column.dropna()), name))
    ]
    for name, values, _ in _whole_number_features(reading):
        if note := _repeated_id(values, name):
            found.append(
                note if _may_name_subjects(name, reading) else _design_column(name, reading)
            )
    return found


def _weighed(note: Note, column: pd.Series, reading: Reading) -> Note:
    """The note on an untested ID, with the harm that its repeats can do."""
    data, labels = reading.data.complete, label_numbers(column)
    n_labelled = np.count_nonzero((labels >= 0) & (data.codes >= 0))
    if not reading.whole or reading.log.problems or n_labelled < LEAST_DEPENDENCE_ROWS:
        return note
    if _repeats_evenly(labels[labels >= 0], note.subject):  # the table's form is at fault
        return note
    with np.errstate(all="ignore"):
        effects = column_effects(data, labels)
    remedy = how_to_cluster(repr(note.subject))
    return Dependence(note.topic, note.cause, remedy, subject=note.subject, effects=effects)


def _may_name_subjects(name: Hashable, reading: Reading) -> bool:
    """Whether a feature that repeats evenly may be an ID, and not an occasion such as the week.

    A subject's rows are alike in the other features.
    """
    data = reading.data.complete
    if is_named_like_id(name) or not reading.whole or reading.log.problems or data.n_features < 2:
        return True
    j = data.features.index(name)
    rest, own = data.without([j], []), pd.Series(reading.values[:, j])
    with np.errstate(all="ignore"):
        return bool(likeness(rest, own, ALIKE_PVALUE))


def _design_column(name: Hashable, reading: Reading) -> Note:
    return DesignColumn(
        "identifier",
        f"Column {quote(name)} repeats evenly, like an occasion or an ID and no measurement.",
        "It was tested as a feature, which can decide the result. Leave it out, as with "
        f"{how_to_drop(reading.roles.table.code, [name])}. If the table is in long form, pivot it "
        "to one row for each subject.",
        subject=name,
    )


class DesignColumn(Note):
    """A feature that repeats like an ID, but does not say which rows belong together."""


# Chosen: an ID's repeats are worth a warning where they are this share of the rows. Fewer change
# little, and may be slips of the pen.
REPEATED_SHARE = 0.1


def _repeated_id(column: np.ndarray, name: Hashable) -> Note | None:
    remedy = f"{DEPENDENCE_HARM} {how_to_cluster(repr(name))}"
    if _repeats_evenly(column, name):
        cause = "repeats evenly, as in long-form repeated measures"
        remedy += (
            " Or pivot to one row for each subject, with a column for each occasion, by "
            f"frame.pivot(index={name!r}, columns=..., values=...)."
        )
    elif is_named_like_id(name) and LEAST_ID_ROWS <= (n := len(pd.unique(column))) <= (
        1 - REPEATED_SHARE
    ) * len(column):
        cause = f"repeats: {n:,} values in {len(column):,} rows"
    else:
        return None
    return Note(
        "identifier", f"Column {quote(name)} looks like an ID that {cause}.", remedy, subject=name
    )


# Chosen: whole numbers are an ID where a measurement would be so unlikely never to repeat: in a
# whole table, and in one of many chunks.
ID_CHANCE, ID_CHUNK_CHANCE = 1e-5, 1e-9


def _numbers_the_rows(column: Floats, codes: Ints, name: Hashable, whole: bool) -> bool:
    """Whether these are whole numbers that never repeat, in all or within each group."""
    screen = slice(ID_SCREEN_ROWS)
    least = 2 if whole and is_named_like_id(name) else LEAST_ID_ROWS
    if len(column) < least or not _distinct(column[screen], codes[screen]):
        return False
    if np.any(column != np.round(column)) or np.abs(column).max() > 2**53:
        return False
    if _distinct(column, 0 * codes):
        sizes = np.array([len(column)])
        if is_named_like_id(name):
            return True
    elif _distinct(column, codes):
        sizes = np.bincount(codes + 1)
    else:
        return False
    if len(column) < LEAST_ID_ROWS:
        return False
    steps = (column - column.min()).astype(np.int64)
    n_values = steps.max() // max(np.gcd.reduce(steps), 1) + 1
    # The chance of no repeat, were they measurements spread evenly over their range.
    log_chance = sum(np.log1p(-np.arange(size) / n_values).sum() for size in sizes)
    chance = ID_CHANCE if whole else ID_CHUNK_CHANCE
    return bool(log_chance < np.log(chance) or (whole and n_values == len(column)))


def _distinct(column: Floats, codes: Ints) -> bool:
    return len(pd.unique(column + 1j * codes)) == len(column)


# Derived: by chance, at most about 40 % of a measurement's values occur equally often, twice or
# more. An ID has EVEN_SHARE of at least LEAST_SUBJECTS, or NAMED_EVEN_SHARE under an ID's name.
LEAST_SUBJECTS, EVEN_SHARE, NAMED_EVEN_SHARE = 12, 0.9, 0.5


def _repeats_evenly(column: np.ndarray, name: Hashable) -> bool:
    """Whether many values each occur the same few times, which chance does not bring about."""
    named = is_named_like_id(name)
    screen = column[:ID_SCREEN_ROWS]
    if not named and len(pd.unique(screen)) < LEAST_SUBJECTS:
        return False
    counts = np.bincount(pd.factorize(column)[0], minlength=1)
    usual = int(np.bincount(counts).argmax())
    if usual < 2 or len(counts) < (LEAST_ID_ROWS if named else max(LEAST_SUBJECTS, usual)):
        return False
    return bool(np.mean(counts == usual) >= (NAMED_EVEN_SHARE if named else EVEN_SHARE))
