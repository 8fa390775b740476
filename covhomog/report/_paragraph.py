"""A report's methods and results as a paragraph for a paper."""

from collections.abc import Iterator

import numpy as np

from covhomog._utils.words import as_typed, count, join
from covhomog.base._test import BaseTest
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
from covhomog.report._attempts import BOUND_LEVEL
from covhomog.report._causes import Cause
from covhomog.report._findings import Findings, find_tails, is_trusted
from covhomog.report._lda import LOSS_FOLDS
from covhomog.report._patterns import is_far_from_normal
from covhomog.report._reasons import FUNCTIONS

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
        *_causes(report),
        *_purpose(report, cite),
        *_beside(report, cite),
        describe_caveats(_caveats(report)),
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
        gap = _percent(np.sqrt(report.effect_size))
        yield (
            f"A group's variances typically lay {gap} from the groups' average, after allowing "
            "for sampling error."
        )
    pattern_test = background.pattern.correlations or background.pattern.proportional
    if report.conclusion == "differ" and report.pattern in _PATTERNS and pattern_test is not None:
        yield _PATTERNS[report.pattern].format_map(cite).format(paper_pvalue_of(pattern_test))
    each_tested = len(report.features) > 1 and report._tests_features
    names = report.features.index[report.features["pvalue"] <= report.alpha] if each_tested else []
    if each_tested and (len(names) or report.conclusion in ("differ", "mixed")):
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


def _percent(share: float) -> str:
    return sentences.percent(share).replace(" ", "")


def _causes(report: Findings) -> Iterator[str]:
    for cause in _retests(report):
        names = join(map(as_typed, cause.names))
        change = (
            f"On the {FUNCTIONS[cause.kind]} of {names}"
            if cause.kind in FUNCTIONS
            else f"Without {'group' if cause.kind == 'group' else 'the variable'} {names}"
        )
        size = (
            f", and the effect size went from {report.effect_size:.2g} to {cause.effect_size:.2g}"
        )
        yield (
            f"{change}, a change that we chose after seeing the data, the test gave "
            f"{paper_pvalue_of(cause.test)}{size if report._has_size else ''}."
        )
    if (pile := report._evidence.causes.pile) is not None:
        yield (
            f"In group {as_typed(pile.group)}, {pile.share:.0%} of the values of "
            f"{as_typed(pile.feature)} lay at the {pile.end} of {pile.value:.7g}."
        )


def _retests(report: Findings) -> list[Cause]:
    likeliest, transformation, _ = report._evidence.causes
    return [c for c in [likeliest, None if transformation is likeliest else transformation] if c]


def _purpose(report: Findings, cite: Citations) -> Iterator[str]:
    risk, cost = report._evidence.manova, report._evidence.lda
    bounds = f"approximate one-sided {1 - BOUND_LEVEL:.0%} bounds"
    if report.purpose == "manova" and not np.isnan(risk.size):
        yield (
            "In simulations of normal groups with these sizes and matrices, less their sampling "
            f"error, a one-way MANOVA by Pillai's trace had a type I error rate of "
            f"{_percent(risk.size)} at the {_percent(report.alpha)} level ({bounds} "
            f"{_percent(risk.interval[0])} and {_percent(risk.interval[1])})."
        )
        if risk.worst_effect is not None:
            name, high = risk.worst_effect
            yield (
                f"Among the design's effects, the highest upper bound was {_percent(high)}, for "
                f"{name}."
            )
        if risk.skewed:
            yield (
                f"That rate does not allow for the skew of {as_typed(risk.skewed[0])}, which can "
                "raise it."
            )
    if not np.isnan(cost.loss):
        least, most = (f"{100 * bound:z.1f}" for bound in cost.interval)
        yield (
            f"In {LOSS_FOLDS}-fold cross-validation, linear discriminant analysis was right for "
            f"{cost.plain:.1%} of the observations, or {cost.pooled:.1%} with shrinkage, and "
            f"quadratic discriminant analysis for {cost.quadratic:.1%}, or {cost.regularized:.1%} "
            f"with regularised matrices ({cite['Friedman 1989']}; {bounds} on the gain from "
            f"separate matrices {least} and {most} points)."
        )


def _caveats(report: Findings) -> list[str]:
    """The causes of the report's warnings, and of those of each test whose result is given."""
    stated: list[BaseTest | None] = [report.slopes, *(cause.test for cause in _retests(report))]
    if report.normality is not None and not is_far_from_normal(report.normality):
        stated.append(report.normality)
    causes = [cause for test in stated if test is not None for cause in test._caveats_]
    if report.conclusion == "differ":
        causes += sentences.pattern_caveats(report)
    return list(dict.fromkeys([*report._evidence.notes.causes, *causes]))


def _beside(report: Findings, cite: Citations) -> Iterator[str]:
    box = report.box_m
    if box is not None:
        df1, df2 = np.atleast_1d(box.df_)
        unreliable = any(
            each.name == "BoxMTest" and not is_trusted(each, find_tails(report.test))
            for each in report._evidence.others
        )
        yield (
            f"Box's M test ({cite['Box 1949']}), which assumes "
            f"normality{' and is unreliable for these data' if unreliable else ''}, "
            f"gave M = {box.m_:,.2f}, F({df1:.0f}, {df2:.0f}) = "
            f"{box.statistic_:,.2f}, {paper_pvalue(box.pvalue_)}."
        )
    if report.normality is not None:
        yield sentences.normality(report, f"Mardia's test ({cite['Mardia 1970']})", past=True)
