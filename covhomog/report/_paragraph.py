"""A report's methods and results as a paragraph for a paper."""

from collections.abc import Iterator

import numpy as np

from covhomog._utils.words import as_typed, count, join
from covhomog.base._writing import (
    Citations,
    describe_calibration,
    describe_caveats,
    describe_groups,
    describe_method,
    describe_rows,
    describe_variables,
    paper_numbers,
    paper_pvalue,
    paper_pvalue_of,
)
from covhomog.equality._equivalence import describe_equivalence
from covhomog.manova._slopes import slopes_method, slopes_result
from covhomog.report import _sentences as sentences
from covhomog.report._findings import Findings

_RESULTS = {
    "differ": "The {} differed ({})",
    "trivial": "The {} differed ({}), but by a negligible amount",
    "no difference": "There was no evidence that the {} differed ({})",
    "too small": "There was no evidence that the {} differed ({}), but the groups were too small "
    "to rule out a large difference",
    "mixed": "This test gave no evidence that the {} differed ({})",
}
_KIND_CLAUSES = {"both": ", in both overall scale and shape", "shape": ", most clearly in shape"}

_PATTERNS = {
    "proportional": (
        "The data were compatible with proportional matrices ({{}}; test after {Flury 1986})."
    ),
    "same correlations": (
        "The correlation matrices showed no clear difference ({{}}; test after {Jennrich 1970})."
    ),
    "unrelated": "The correlation matrices also differed ({{}}; test after {Jennrich 1970}).",
}


def write(report: Findings) -> str:
    cite = Citations()
    parts = [
        *_methods(report, cite),
        *_results(report, cite),
        *_assumptions(report, cite),
        *_beside(report, cite),
        describe_caveats(report._evidence.notes.causes),
    ]
    return cite.with_references(parts)


def _methods(report: Findings, cite: Citations) -> Iterator[str]:
    test = report.test
    yield (
        f"We compared the {sentences.compared(report)} of {describe_variables(test)} across "
        f"{describe_groups(test)} with {describe_method(test, cite)}."
    )
    yield from describe_rows(test)
    yield from describe_calibration(test)


def _results(report: Findings, cite: Citations) -> Iterator[str]:
    test, background, numbers = report.test, report._evidence, paper_numbers(report.test)
    result = _RESULTS[report.conclusion].format(sentences.compared(report), numbers)
    if report.conclusion == "mixed":
        result += (
            f", but {sentences.dissenters(report)} did, so we did not assume that they were equal"
        )
    if report.conclusion == "differ" and hasattr(test, "parts_") and test.n_features_in_ > 1:
        if report.difference == "scale":
            result += ", most clearly in overall scale"
        elif report.pattern != "proportional":
            result += _KIND_CLAUSES[report.difference]
    yield result + "."
    if background.borderline:
        yield "This result was borderline: its p-value lay within Monte Carlo error of the level."
    if (close := report.equivalence) is not None and (close.equivalent_ or not report.rejected):
        yield describe_equivalence(
            close, f"An equivalence test (after {cite['Berger and Hsu 1996']})"
        )
    if report._has_size:
        gap = sentences.percent(np.sqrt(report.effect_size)).replace(" ", "")
        yield (
            f"A group's variances typically lay {gap} from the groups' average, after allowing "
            "for sampling error."
        )
    pattern_test = background.pattern.correlations or background.pattern.proportional
    if report.conclusion == "differ" and report.pattern in _PATTERNS and pattern_test is not None:
        yield _PATTERNS[report.pattern].format_map(cite).format(paper_pvalue_of(pattern_test))
    each_tested = len(report.features) > 1 and report._tests_features
    if each_tested and report.conclusion in ("differ", "mixed"):
        names = report.features.index[report.features["pvalue"] <= report.alpha]
        listed = (
            join(map(as_typed, names))
            if isinstance(report.features.index[0], str) and len(names) <= 6
            else ""
        )
        found = listed or f"{len(names) or 'none'} of the {len(report.features):,} variables"
        yield (
            f"In separate tests with Holm's adjustment ({cite['Brown and Forsythe 1974']}), the "
            f"spread differed for {found}."
        )


def _assumptions(report: Findings, cite: Citations) -> Iterator[str]:
    if not np.isnan(without := report.pvalue_without_influential):
        yield (
            f"Without {count(len(report.influential_rows), 'observation')} that lay far from the "
            f"rest, the main test gave {paper_pvalue(without)}."
        )
    if (slopes := report.slopes) is not None:
        yield (
            f"We compared the groups' slopes on the covariates by {slopes_method(slopes, cite)}. "
            f"{slopes_result(slopes, report.alpha)}."
        )


def _beside(report: Findings, cite: Citations) -> Iterator[str]:
    box = report.box_m
    if box is not None:
        df1, df2 = np.atleast_1d(box.df_)
        unreliable = any(
            each.name == "BoxMTest" and each.notes.doubts for each in report._evidence.others
        )
        yield (
            f"Box's M test ({cite['Box 1949']}), which assumes "
            f"normality{' and is unreliable for these data' if unreliable else ''}, "
            f"gave M = {box.m_:,.2f}, F({df1:.0f}, {df2:.0f}) = "
            f"{box.statistic_:,.2f}, {paper_pvalue(box.pvalue_)}."
        )
    if report.normality is not None:
        yield sentences.normality(report, f"Mardia's test ({cite['Mardia 1970']})", past=True)
