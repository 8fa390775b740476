"""A report's findings in plain sentences. Each is empty where there is nothing to say."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covhomog._core.resampling import is_at_floor
from covhomog._notes import count, format_pvalue, join, name_features, plain, quote, quote_all
from covhomog.base._test import BaseTest
from covhomog.report._attempts import Attempt
from covhomog.report._conclusion import (
    CLEAR_SHARE,
    HEADLINES,
    HEAVY_KAPPA,
    LIGHT_KAPPA,
    NAMES,
    doubts_of,
)
from covhomog.report._patterns import Pattern

if TYPE_CHECKING:
    from covhomog.report._result import HomogeneityReport as Report

KINDS = {
    "scale": "scale (overall spread)",
    "shape": "shape (relative variances and correlations)",
    "both": "both scale (overall spread) and shape (relative variances and correlations)",
}


class Evidence(NamedTuple):
    """What the sentences need beyond the report's public fields."""

    cautions: Sequence[tuple[Hashable, str]] = ()  # the deciding test's doubts, by key
    others: Sequence[Attempt] = ()
    pattern: Pattern = Pattern()
    mixed_by: Sequence[str] = ()
    named_outliers: Sequence[Hashable] = ()
    covariates: Sequence[Hashable] = ()
    n_dropped: int = 0


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def at_floor(test: BaseTest) -> bool:
    null = test.null_distribution_
    return null is not None and is_at_floor(test.pvalue_, len(null))


def pvalue_of(test: BaseTest) -> str:
    return format_pvalue(test.pvalue_, at_floor(test))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def compared(report: "Report") -> str:
    return "variances" if report.test.n_features_in_ == 1 else "covariance matrices"


def headline(report: "Report") -> str:
    finding = HEADLINES[report.conclusion].format(compared(report))
    if report.conclusion == "mixed":
        return f"{finding} (overall {pvalue_of(report.test)})"
    return f"{finding} ({pvalue_of(report.test)}, alpha = {report.alpha:g})"


def cautions(report: "Report") -> list[str]:
    """The doubts that were warnings. Those of one kind about several columns become one."""
    kinds: dict[Hashable, list[tuple[Any, str]]] = {}
    for key, sentence in report._evidence.cautions:
        kinds.setdefault(key[0] if isinstance(key, tuple) else key, []).append((key, sentence))
    return [
        first + f" The same goes for {quote_all(key[1] for key, _ in rest)}." * bool(rest)
        for (_, first), *rest in kinds.values()
    ]


def describe_outliers(rows: Sequence[Hashable]) -> str:
    return (
        f"{count(len(rows), 'outlier')} (farthest first: row{'s' * (len(rows) > 1)} "
        f"{quote_all(rows, 6)})"
    )


def explain_disagreement(
    rejected: bool,
    others: Sequence[Attempt],
    alpha: float,
    kappa: float,
    outliers: Sequence[Hashable],
) -> str:
    """Why another test decides otherwise than the verdict."""
    sentences = []
    for each in others:
        if each.rejects(alpha) in (None, rejected):
            continue
        tails = f"tails (excess kurtosis {3 * kappa:.1f}), which make it reject too"
        why = "it weighs the evidence differently"
        if each.name == "BoxMTest" and not rejected and kappa > HEAVY_KAPPA:
            why = f"the data have heavy {tails} often"
        elif each.name == "BoxMTest" and rejected and kappa < LIGHT_KAPPA:
            why = f"the data have light {tails} seldom"
        elif each.name == "RobustLRTest" and outliers:
            effect = "may be what differs" if rejected else "may hide a difference"
            why = f"it gives no weight to {describe_outliers(outliers)}, which {effect}"
        elif doubts_of(each) and (not rejected or "ties" in each.doubts):
            why = "it is unreliable on these data"
        elif rejected:
            why = "it often has less power than the main test"
        elif each.rejects(CLEAR_SHARE * alpha) is False:
            why = "but only narrowly, as one of several tests may by chance"
        elif each.name == "BoxMTest":
            why = "it assumes normality, and tails too slight to see can mislead it"
        verb = "does not reject" if rejected else "rejects"
        mark = "," if why.startswith("but") else ":"
        sentences.append(f"{capital(NAMES.get(each.name, each.name))} {verb}{mark} {why}.")
    return " ".join(sentences)


def reliability(report: "Report") -> str:
    """The other tests' own doubts, and why any did not run. A shared reason is given once."""
    others, found = report._evidence.others, []
    for each in others:
        explained = each.name == "BoxMTest" and "tails" in report.disagreement
        if each.test is not None and not explained and (doubts := doubts_of(each)):
            reason = each.doubts.get("ties", doubts[0]).split(". ")[0].removesuffix(".")
            found.append(
                f"{capital(NAMES.get(each.name, each.name))} is in doubt: "
                f"{reason[0].lower()}{reason[1:]}."
            )
    if missing := [each for each in others if each.test is None]:
        names = capital(join(NAMES.get(each.name, each.name) for each in missing))
        reason = re.sub(r" \(n_features.*?\)|^These data[^\n]*\s+1\. ", "", missing[0].notes[0])
        reason = re.split(r"\.\s", reason)[0]
        found.append(f"{names} did not run. {reason.removesuffix('.')}.")
    return " ".join(found)


def outliers(report: "Report") -> str:
    rows = report._evidence.named_outliers
    if not rows or "outlier" in report.disagreement:
        return ""
    return (
        f"The robust test gives no weight to {describe_outliers(rows)}. They can dominate the "
        "figures below."
    )


def how(report: "Report") -> str:
    """The kind of difference and the pattern, in one account."""
    name, proportional, correlations = report._evidence.pattern
    if not report.rejected or report.test.n_features_in_ == 1:
        return ""
    if name == "proportional" and proportional is not None:
        text = f"Matrices that differ only by a factor fit the data ({pvalue_of(proportional)})"
        if report.difference == "scale":
            return f"The groups differ in {KINDS['scale']}. {text}."
        return (
            f"There are signs of a difference in {KINDS[report.difference]}. {text}, so the "
            "evidence on shape is weak."
        )
    mainly = "most clearly " * (report.difference != "both")
    text = f"The groups differ {mainly}in {KINDS[report.difference]}."
    if name and report.difference == "scale":
        text = (
            f"The clearest difference is in {KINDS['scale']}, but one factor does not explain it "
            "all."
        )
    if not hasattr(report.test, "parts_") and not name:
        text = f"The difference seems to lie in {KINDS[report.difference]}." * (
            report.effect_size > 0
        )
    if correlations is None:
        return text
    if name == "unrelated":
        return f"{text} The correlations differ too ({pvalue_of(correlations)})."
    return f"{text} The correlations show no clear difference ({pvalue_of(correlations)}).".strip()


def size(report: "Report") -> str:
    if not report.rejected:
        return ""
    if report.effect_size == 0 or (report.conclusion == "differ" and report.effect_size < 1e-4):
        return "The overall size of the difference cannot be estimated: sampling noise hides it."
    return (
        f"Beyond noise, a group's variances are typically {percent(np.sqrt(report.effect_size))} "
        f"from the average (effect size {report.effect_size:.2g})."
    )


def largest(report: "Report") -> str:
    if report.conclusion in ("no difference", "too small"):
        return ""
    a, b = map(quote, report.variance_ratio_groups)
    features = name_features(report.variance_ratio_features)
    if np.isinf(report.variance_ratio):
        return f"Group {a} varies in {features}, and group {b} does not."
    text = f"group {a} has {number(report.variance_ratio)} times the variance of group {b}"
    if np.isnan(report.variance_ratio_by_chance):
        return f"In {features}, {text}. Noise inflates this ratio."
    chance = f"Chance alone would give about {number(report.variance_ratio_by_chance)}."
    if report.test.n_features_in_ == 1:
        return f"{capital(text)}. {chance}"
    return f"In one combination of the features, mostly {features}, {text}. {chance}"


def pairs(report: "Report") -> str:
    table = report.pairwise
    if len(table) == 1 or not report.rejected:
        return ""
    differing, n_tested = table[table["reject"]].sort_values("pvalue"), int(table["pvalue"].count())
    untested = f" {len(table) - n_tested} more could not be tested." * (n_tested < len(table))
    if not n_tested:
        return "No pair could be tested."
    if differing.empty:
        return (
            f"None of {count(n_tested, 'tested pair')} stands out, once their number is allowed "
            f"for.{untested}"
        )
    if len(differing) == n_tested > 1:
        return f"All {n_tested} tested pairs differ.{untested}"
    found = join(
        (f"{plain(a)} vs {plain(b)}" for a, b in differing.iloc[:, :2].to_numpy(object)), 4
    )
    verb = "differs" if len(differing) == 1 else "differ"
    return f"{len(differing)} of {count(n_tested, 'tested pair')} {verb}: {found}.{untested}"


def borderline(report: "Report") -> str:
    """A small p-value in the table of features, beside a conclusion that finds no difference."""
    if report.conclusion not in ("no difference", "too small") or report.features.empty:
        return ""
    names = report.features.index[report.features["pvalue"] <= report.alpha]
    text = f"The evidence on {name_features(names, 4)} is weak, for one of several checks."
    return text * bool(len(names))


def correlation(report: "Report") -> str:
    if report.pattern != "unrelated" or report.correlations.empty:
        return ""
    row = report.correlations.astype(object).iloc[0]  # or whole-number names would become floats
    values, groups = row.iloc[2:-1].to_numpy(float), report.test.groups_
    low, high = np.nanargmin(values), np.nanargmax(values)
    return (
        f"The correlation of {name_features(row.iloc[:2])} differs "
        f"most: from {values[low]:.2f} in group {quote(groups[low])} to {values[high]:.2f} in "
        f"group {quote(groups[high])}."
    )


def not_normal(report: "Report") -> list[Hashable]:
    table = report.normality.groups_table_ if report.normality else None
    return [] if table is None else list(table.index[table["adjusted_pvalue"] <= report.alpha])


def normality(report: "Report") -> str:
    if report.normality is None:
        return ""
    if groups := not_normal(report):
        which = f"group{'s' * (len(groups) > 1)} {quote_all(groups, 5)}"
        return (
            "Mardia's test rejects normality in "
            f"{'every group' if len(groups) == len(report.test.groups_) else which}."
        )
    each_tested = report.normality.groups_table_["pvalue"].notna().all()
    # Unequal matrices alone would make the pooled residuals heavy-tailed.
    if report.rejected and each_tested:
        return "Mardia's test finds no clear departure from normality within the groups."
    if report.normality.pvalue_ > report.alpha:
        return "Mardia's test finds no clear departure from normality."
    alone = ", but of no group alone" if each_tested else ""
    return f"Mardia's test rejects normality of the pooled residuals{alone}."


def manova(report: "Report") -> str:
    if np.isnan(report.manova_size) or report.conclusion == "no difference":
        return ""
    condition = "" if report.rejected else "If the differences seen are real, "
    return capital(
        f"{condition}ordinary MANOVA would reject about {percent(report.manova_size)} of true "
        f"hypotheses at the {percent(report.alpha)} level."
    )


def box(report: "Report") -> str:
    test = report.box_m
    if test is None:
        return ""
    degrees = ", ".join(f"{df:.0f}" for df in test.df_)
    return (
        f"M = {test.m_:,.2f}, F({degrees}) = {test.statistic_:,.2f}, {format_pvalue(test.pvalue_)}"
    )
