"""Columns that number the rows or name the subjects, and so are no measurements."""

from collections.abc import Hashable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from covhomog._data.inputs import Input
from covhomog._diagnostics.dependence import DEPENDENCE_HARM, LEAST_DEPENDENCE_ROWS
from covhomog._diagnostics.design_effects import Dependence, column_effects
from covhomog._diagnostics.hidden_clusters import ALIKE_PVALUE, likeness
from covhomog._diagnostics.long_form import how_to_pivot
from covhomog._diagnostics.names import is_named_like_counter, is_named_like_id
from covhomog._reading.containers import label_numbers
from covhomog._reading.mistakes import is_unnamed
from covhomog._reading.rows import Reading
from covhomog._reading.snippets import how_to_drop
from covhomog._utils.notes import Note
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import quote, quote_all

# Chosen: the first rows, which rule out most columns as IDs at no cost.
ID_SCREEN_ROWS = 2000
# Derived: eight whole numbers are consecutive by chance in under 0.3 % of samples. Fewer count
# only under the name of an ID.
LEAST_ID_ROWS = 8


def find_identifiers(reading: Reading, *, takes_clusters: bool = True) -> list[Note]:
    """One warning for the features that are no measurements. A chunk needs stronger signs.

    Where the caller `takes_clusters`, an ID of subjects is left to `find_repeated_ids`.
    """
    names = [
        name
        for name, column, codes in _whole_number_features(reading)
        if len(column)
        and (
            is_unnamed(name)
            or _numbers_the_rows(column, codes, name, reading.whole)
            or _how_it_repeats(column, name)
        )
        and not (takes_clusters and _is_subject_feature(name, column, reading))
    ]
    if not names:
        return []
    cause, they, them = f"Column {quote_all(names)} looks", "It was", "it"
    if len(names) > 1:
        cause, they, them = f"Each of the columns {quote_all(names)} looks", "They were", "them"
    is_long = any(
        name in names and _repeats_evenly(column, name) and not _distinct(column, codes)
        for name, column, codes in _whole_number_features(reading)
    )
    pivot = " If the table is in long form, pivot it to one row for each subject." * is_long
    return [
        Note(
            "identifier",
            f"{cause} like a row number, an ID or an occasion, and not like a measurement.",
            f"{they} analysed with the features, which can decide the result. Leave {them} out, "
            f"as with {how_to_drop(reading.roles.table.code, names)}.{pivot}",
            subjects=names,
        )
    ]


def _whole_number_features(reading: Reading) -> Iterator[tuple[Hashable, Floats, Ints]]:
    """Each such feature's name, its values that are present, and their groups."""
    values, head = reading.values, reading.values[:ID_SCREEN_ROWS]
    for j in np.nonzero(~(head > np.floor(head)).any(axis=0))[0].tolist():
        present = ~np.isnan(values[:, j])
        yield reading.data.features[j], values[present, j], reading.labels.codes[present]


def find_repeated_ids(reading: Reading) -> list[Note]:
    """A warning for the first column, tested or not, that names subjects who have several rows."""
    for name, values, _ in _whole_number_features(reading):
        if _is_subject_feature(name, values, reading):
            column = pd.Series(reading.values[:, reading.data.features.index(name)])
            return [_repeated_id(name, label_numbers(column), reading, tested=True)]
    others = [] if "clusters" in reading.side else reading.roles.untested()
    for name, column, *_ in chain(reading.text_columns, others):
        repeats = is_named_like_id(name) and _how_it_repeats(label_numbers(column.dropna()), name)
        if repeats and _may_name_subjects(name, column, reading):
            return [_repeated_id(name, label_numbers(column), reading, tested=False)]
    return []


def _is_subject_feature(name: Hashable, values: Floats, reading: Reading) -> bool:
    if "clusters" in reading.side or not _how_it_repeats(values, name):
        return False
    column = pd.Series(reading.values[:, reading.data.features.index(name)])
    return _may_name_subjects(name, column, reading)


def _may_name_subjects(name: Hashable, column: pd.Series, reading: Reading) -> bool:
    """Whether a column that repeats may be an ID, and not an occasion or a serial number.

    A serial number starts again in each group. Unlike a subject's, its rows are not alike.
    """
    data, codes = reading.data.complete, reading.labels.codes
    is_serial = is_named_like_counter(name) and _distinct(label_numbers(column), codes)
    if is_named_like_id(name) and not is_serial:
        return True
    own = [j for j, feature in enumerate(data.features) if feature == name]
    if not reading.whole or reading.log.problems or data.n_features == len(own):
        return not is_serial
    with np.errstate(all="ignore"):
        return bool(likeness(data.without(own, []) if own else data, column, ALIKE_PVALUE))


def _repeated_id(name: Hashable, labels: Ints, reading: Reading, *, tested: bool) -> Note:
    """The note on an ID that repeats. `labels` has a number for each row, or -1."""
    cause = (
        f"Column {quote(name)} looks like an ID that {_how_it_repeats(labels[labels >= 0], name)}."
    )
    remedy = f"Pass clusters={name!r}{', which also takes it out of the features' * tested}."
    data, problems = reading.data.complete, reading.log.problems
    n_labelled = np.count_nonzero((labels >= 0) & (data.codes >= 0))
    if _repeats_evenly(labels[labels >= 0], name):  # the table's form is at fault
        if pivot := how_to_pivot(reading, [name], labels):
            remedy += f" Or give each subject one row, with {pivot}."
    elif reading.whole and n_labelled >= LEAST_DEPENDENCE_ROWS and not (tested or problems):
        with np.errstate(all="ignore"):
            effects = column_effects(data, labels)
        return Dependence("dependent_rows", cause, remedy, subjects=[name], effects=effects)
    remedy = f"{DEPENDENCE_HARM} {remedy}"
    return Note("dependent_rows", cause, remedy, subjects=[name], needs=Input.CLUSTERS)


# Chosen: an ID's repeats are worth a warning where they are this share of the rows. Fewer change
# little, and may be slips of the pen.
REPEATED_SHARE = 0.1


def _how_it_repeats(column: np.ndarray, name: Hashable) -> str:
    """The words for a column that repeats as an ID does, and otherwise none."""
    if _repeats_evenly(column, name):
        return "repeats evenly, as in long-form repeated measures"
    n_values = len(pd.unique(column)) if is_named_like_id(name) else 0
    if LEAST_ID_ROWS <= n_values <= (1 - REPEATED_SHARE) * len(column):
        return f"repeats: it has {n_values:,} values in {len(column):,} rows"
    return ""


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


def _distinct(column: np.ndarray, codes: Ints) -> bool:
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
