"""A report's methods and results as a paragraph for a paper."""

from collections.abc import Iterator

import numpy as np

from covhomog._utils.words import as_typed, count, format_df, format_number, join
from covhomog.base._writing import (
    Citations,
    describe_groups,
    describe_missing_values,
    paper_pvalue,
    paper_pvalue_of,
)
from covhomog.manova._slopes import slopes_method, slopes_result
from covhomog.report import _sentences as sentences
from covhomog.report._findings import Findings

# Each test in words. A reference's key stands in braces.
_METHOD_WORDS = {
    "combined": "the combined test of {software}. That test is the library's own: it joins a Wald "
    "test of overall scale (after {Schott 2001}) and a test of shape by Fisher's method, and does "
    "not assume normality",
    "gaps": "the combined test of {software}. That test is the library's own: it joins "
    "likelihood-ratio tests of overall scale and of shape (after {Jamshidian and Schott 2007}) by "
    "Fisher's method",
    "wald": "the Wald test of {software}, the library's own extension of an elliptical test "
    "({Schott 2001})",
    "HighDimensionalTest": "the high-dimensional test of {software}. That test is the library's "
    "own combination of ",
    "BoxMTest": "Box's M test ({Box 1949}), in {software}",
    "SchottWaldTest": "a Wald test ({Schott 2001}), in {software}",
    "RobustLRTest": "a robust likelihood-ratio test ({Aslam and Rocke 2005}), in {software}",
    "StepDownTest": "step-down tests ({Krishnaiah 1968}), in {software}",
    "EigenvalueRankTest": "a rank test of their eigenvalues ({Murakami 2007}), in {software}",
    "ADFStructureTest": "an asymptotically distribution-free test ({Browne 1984}), in {software}",
    "ScatterRankTest": (
        "a test on signs and ranks (after {Hallin and Paindaveine 2008}), in {software}"
    ),
}
_WIDE_PARTS = {
    "li_chen": "a test of the overall distance ({Li and Chen 2012})",
    "schott": "a normal-theory test of the overall distance ({Schott 2007})",
    "max": "a test of the largest difference ({Cai 2013})",
    "scale": "a test of overall scale",
    "welch": "Welch's test of overall scale",
}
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
    ]
    return cite.with_references(parts)


def _methods(report: Findings, cite: Citations) -> Iterator[str]:
    test, background = report.test, report._background
    name, method = type(test).__name__, getattr(test, "method_", "")
    words = _METHOD_WORDS.get(
        method if name == "HomogeneityTest" else name, name + ", in {software}"
    )
    if name == "HighDimensionalTest":
        parts = [_WIDE_PARTS[part] for part in method.replace("combined", "li_chen+max").split("+")]
        words = words + join(parts) if len(parts) > 1 else parts[0] + ", in {software}"
    elif test._gaps_ is not None:
        words = _METHOD_WORDS["gaps"]
    elif test.n_features_in_ == 1 and method == "combined":
        words = (
            "a Wald test (after {Schott 2001}) that does not assume normality. It is the scale "
            "part of the combined test that is original to {software}"
        )
    words = words.format_map(cite)
    covariates = join(map(as_typed, background.covariates))
    adjusted = f", adjusted for {covariates}," if covariates else ""
    yield (
        f"We compared the {sentences.compared(report)} of {count(test.n_features_in_, 'variable')}"
        f"{adjusted} across {describe_groups(test)} with {words}."
    )
    if test._sampling_ is not None:
        yield f"The test allowed for {test._sampling_}."
    yield describe_missing_values(test)
    if test.scatter is not None:
        yield f"Each group's matrix was estimated by {type(test.scatter).__name__}."
    if background.n_dropped:
        weighted = test._sampling_ is not None and test._sampling_.weighted
        weightless = ", counting any of weight zero" if weighted else ""
        yield f"We excluded {count(background.n_dropped, 'incomplete observation')}{weightless}."
    if test.null_distribution_ is not None:
        kind = "permutations" if test.calibration_ == "permutation" else "simulated samples"
        yield f"The p-value was based on {len(test.null_distribution_):,} {kind}."
    elif test.calibration_ == "sandwich":
        yield (
            "The p-value was based on a large-sample approximation that allows for the data's "
            "tails."
        )


def _results(report: Findings, cite: Citations) -> Iterator[str]:
    test, background, wording = report.test, report._background, report.test._wording()
    numbers = paper_pvalue_of(test)
    if not wording.statistic_is_pvalue:
        dfs = [format_df(df) for df in np.atleast_1d(test.df_)]
        limit = test.null_distribution_ is None and "nan" not in dfs
        name = f"{'F' if len(dfs) == 2 else 'χ²'}({', '.join(dfs)})" if limit else wording.statistic
        numbers = f"{name} = {test.statistic_:,.2f}, {numbers}"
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
        lower, upper = map(format_number, close.ratio_interval_)
        shown = "showed" if close.equivalent_ else "did not show"
        yield (
            f"An equivalence test (after {cite['Berger and Hsu 1996']}) {shown} that every ratio "
            f"of two groups' variances was below {close.margin:g} (largest ratio "
            f"{format_number(close.ratio_)}, one-sided {100 * (1 - close.alpha):g}% bounds {lower} "
            f"and {upper}, {paper_pvalue(close.pvalue_)})."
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
            each.name == "BoxMTest" and each.notes.doubts for each in report._background.others
        )
        yield (
            f"Box's M test ({cite['Box 1949']}), which assumes "
            f"normality{' and is unreliable for these data' if unreliable else ''}, "
            f"gave M = {box.m_:,.2f}, F({df1:.0f}, {df2:.0f}) = "
            f"{box.statistic_:,.2f}, {paper_pvalue(box.pvalue_)}."
        )
    if report.normality is not None:
        yield sentences.normality(report, f"Mardia's test ({cite['Mardia 1970']})", past=True)
