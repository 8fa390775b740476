"""The course of a fit: read, diagnose, require and test.

This is the one module that calls the steps which `AbstractTest` declares.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from covhomog._core.incomplete import IncompleteRows
from covhomog._core.pvalues import Untested
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._data.inputs import (
    PLAIN_ROWS,
    Input,
    UnsupportedInputError,
    policy_inputs,
)
from covhomog._data.labels import label_array
from covhomog._data.requirements import require_clusters, require_groups
from covhomog._diagnostics.nudged_constants import find_nudged_constants
from covhomog._diagnostics.run import diagnose, diagnosed
from covhomog._diagnostics.spellings import find_group_spellings
from covhomog._diagnostics.uneven_clusters import ReusedNumbers
from covhomog._reading.distributed import read_dask
from covhomog._reading.log import ReadingLog, note_reading, require_no_group_lost
from covhomog._reading.roles import NO_ARGUMENTS, ColumnArguments, Roles, resolve_roles
from covhomog._reading.rows import Reading, read_rows
from covhomog._reading.tables import is_dask
from covhomog._utils.errors import list_in, list_problems
from covhomog._utils.notes import Note, Notes, Verdict
from covhomog._utils.state import fresh_fit, record_features
from covhomog.base._abstract import (
    AbstractTest,
    check_inputs,
    takes,
)
from covhomog.base._fitted import Sample
from covhomog.base._summary import USUAL_LEVEL
from covhomog.exceptions import InsufficientDataError, problem_of


def read_for(
    test: AbstractTest,
    X: Any,
    groups: Any,
    arguments: ColumnArguments = NO_ARGUMENTS,
    caller: str = "{}",
) -> tuple[GroupedData, ReadingLog]:
    """Read and diagnose a table by this test's options, once it is known to take the call."""
    lazy = is_dask(X) and Input.DASK in test._declared_inputs  # the reader refuses it otherwise
    test._check_parameters()
    inputs = arguments.inputs | policy_inputs(test.nan_policy)
    check_inputs(test, inputs | (Input.DASK if lazy else PLAIN_ROWS))
    if not lazy:
        return diagnosed(read_roles(test, resolve_roles(X, groups, arguments), caller))
    read = partial(_read_partition, arguments, test.nan_policy, not test._needs_groups)
    return read_dask(X, groups, read, diagnose)


def read_roles(test: AbstractTest, roles: Roles, caller: str = "{}") -> Reading:
    return read_rows(
        roles,
        test.nan_policy,
        labels_optional=not test._needs_groups,
        takes_missing=takes(test, Input.MISSING),
        without_groups=test._without_groups,
        caller=caller,
        n_jobs=test.n_jobs,
    )


def _read_partition(
    arguments: ColumnArguments, nan_policy: str, labels_optional: bool, X: Any, groups: Any
) -> Reading:
    roles = resolve_roles(X, groups, arguments)
    return read_rows(roles, nan_policy, whole=False, labels_optional=labels_optional)


def read_fit(
    test: AbstractTest, X: Any, y: Any, groups: Any, arguments: ColumnArguments, caller: str = "{}"
) -> tuple[GroupedData, ReadingLog]:
    """Read the arguments of a call to ``fit``. `caller` shows where an option of the test goes."""
    data, log = read_for(test, X, y if groups is None else groups, arguments, caller)
    if y is not None and groups is not None:
        unused = (
            "groups= names the groups that were compared, and y was not used. If it marks rows "
            "that belong together, as in scikit-learn's splitters, pass it as clusters=."
        )
        log.notes.append(Note.fact("unused_option", unused))
    return data, log


def run_test(
    test: AbstractTest,
    data: GroupedData,
    log: ReadingLog | None = None,
    *,
    pvalue_only: bool = False,
    alpha: float = 0,
) -> Notes:
    """Fit a test to data that has been read. Every fit, and the whole workflow, comes here.

    The caller has checked the test's parameters. The warnings are returned and not raised, so the
    caller decides whom to warn. `alpha` is a level at which the caller will reject.
    """
    notes, log = Notes(), log or ReadingLog()
    with fresh_fit(test):
        data = _accept(test, data, log)
        own_level = getattr(test, "alpha", USUAL_LEVEL)
        notes.level = alpha or own_level
        note_reading(data, log, notes)
        notes.keep(*find_group_spellings(data.labels), *find_nudged_constants(data))
        notes.entries = [_for_this_test(note, test) for note in notes.entries]

        record_features(test, data.features)
        test.groups_, test.group_sizes_ = label_array(data.labels), data.sizes.copy()
        test._sample_ = Sample.of(data, log)
        test._describe(data, notes)
        try:
            result = test._test(data, notes)
        except InsufficientDataError as error:
            # A warning about the table may name the cause, and would be lost.
            list_in(error, [str(error), *(note.text for note in notes.caveats)])
            raise
        if not (0 <= result.pvalue <= 1 or isinstance(result, Untested)):
            raise InsufficientDataError(
                f"{type(test).__name__} lost its precision on these data and has no p-value. "
                "Look for extreme values and for columns that nearly repeat others."
            )
        test.statistic_, test.df_, test.pvalue_ = result.statistic, result.df, result.pvalue
        test.null_distribution_ = result.null_distribution
        if not pvalue_only:
            test._finish(data, log, notes)
        notes.rejected |= result.pvalue <= max(alpha, own_level)
        if any(type(note) is not Note for note in notes.entries):
            notes.weigh(Verdict(test._compares, test._pvalues(), notes.level))
        test.notes_, test._notes_ = notes.texts, notes.copy()
    return notes


def finish_test(test: AbstractTest, data: GroupedData, log: ReadingLog, notes: Notes) -> None:
    """Complete a run that was for the p-value alone, and add to its `notes`."""
    test._finish(test._prepare(data), log, notes)
    test.notes_, test._notes_ = notes.texts, notes.copy()


def _for_this_test(note: Note, test: AbstractTest) -> Note:
    """The note, with the way out where this test would refuse what its remedy asks for."""
    try:
        if isinstance(note.needs, Input):
            check_inputs(test, note.needs | policy_inputs(test.nan_policy))
    except UnsupportedInputError as refusal:
        return replace(note, remedy=f"{note.remedy} {refusal}")
    return note


def accepts(test: AbstractTest, data: GroupedData) -> bool:
    """Whether the data meet the requirements of this unfitted test, which is then spent."""
    try:
        _meet_requirements(test, data)
    except (InsufficientDataError, UnsupportedInputError):
        return False
    return True


def _meet_requirements(test: AbstractTest, data: GroupedData) -> GroupedData:
    """The data as the test takes them, or the error of the first requirement that they miss."""
    check_inputs(test, data.inputs)
    if test._needs_groups:
        require_groups(data)
    require_clusters(data)
    if isinstance(data, IncompleteRows):
        data.require_estimable()
    data, auto = test._prepare(data), test.calibration == "auto"
    test.calibration_ = test._auto_calibration(data) if auto else test.calibration
    test._require(data)
    return data


def _accept(test: AbstractTest, data: GroupedData, log: ReadingLog) -> GroupedData:
    """The data as the test takes them, or one error that lists all their problems."""
    problems = list(log.problems)
    try:
        require_no_group_lost(data, log)
        accepted = _meet_requirements(test, data)
    except InsufficientDataError as error:
        problems += [_with_alternative(error, test, data), *_further_problems(test, data, error)]
        problems = log.with_warnings(problems) if len(problems) > 1 else problems
        if problem_of(error).groups:  # a small group may be a misspelt one
            problems += [note.text for note in find_group_spellings(data.labels)]
        hints = [note.text for note in log.notes if isinstance(note, ReusedNumbers)]
        problems += [hint for hint in hints if hint not in problems]
        if not log.problems:
            list_in(error, problems)
            raise
    except ValueError as error:
        if not problems:
            raise
        problems.append(str(error))
    if problems:
        raise ValueError(list_problems(log.with_warnings(problems)))
    return accepted


def _with_alternative(error: InsufficientDataError, test: AbstractTest, data: GroupedData) -> str:
    """The error's message, with the first alternative that does take these data."""
    names = problem_of(error).instead
    candidates = test._alternatives(names) if names else ()
    found = next((words for words, other in candidates if accepts(other, data)), None)
    return f"{error} Or use {found}." if found else str(error)


def _further_problems(
    test: AbstractTest, data: GroupedData, error: InsufficientDataError
) -> Iterator[str]:
    """The problems that the user would meet after removing each error's features or groups."""
    problem = problem_of(error)
    while isinstance(data, GroupedRows) and (problem.features or problem.groups):
        data = data.without(problem.features, problem.groups)
        if problem.groups:  # the cells that were just removed are not empty in the user's design
            data = data.as_one_factor()
        if not data.n_features or data.n_groups < (2 if problem.groups else 1):
            return
        try:
            _meet_requirements(test, data)
            return
        except InsufficientDataError as following:
            problem = problem_of(following)
            yield str(following)
        except ValueError:
            return
