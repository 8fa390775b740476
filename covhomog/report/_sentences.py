"""A report's findings as sentences. Each is empty where there is nothing to say."""

from collections.abc import Hashable, Sequence

import numpy as np

from covhomog._utils.notes import Note
from covhomog._utils.words import (
    as_typed,
    count,
    format_number,
    format_pvalue,
    join,
    name_features,
    plural,
    quote,
    quote_all,
)
from covhomog.base._summary import pvalue_of
from covhomog.equality._equivalence import EquivalenceTest
from covhomog.manova._slopes import describe_widest_slopes
from covhomog.report._attempts import FEW_GROUPS
from covhomog.report._findings import TAIL_CAUSES, Findings, find_tails, is_trusted

Section = tuple[str, str]  # a title and its text

HEADLINES = {
    "differ": "The {} differ",
    "trivial": "The {} differ, but only trivially",
    "no difference": "No difference was found",
    "too small": "No difference was found, but the groups are too small to tell",
    "mixed": "The evidence is mixed: only some checks find a difference",
}


NAMES = {
    "BoxMTest": "Box's M",
    "RobustLRTest": "the robust test",
    "ScatterRankTest": "the rank test",
}

KINDS = {
    "scale": "scale (overall spread)",
    "shape": "shape (relative variances and correlations)",
    "both": "both scale (overall spread) and shape (relative variances and correlations)",
}


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def points(loss: float) -> str:
    return f"{100 * loss:.1f} points"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def compared(report: Findings) -> str:
    return "variances" if report.test.n_features_in_ == 1 else "covariance matrices"


def headline(report: Findings) -> str:
    finding = HEADLINES[report.conclusion].format(compared(report))
    numbers = f"{pvalue_of(report.test)}, alpha = {report.alpha:g}"
    if report.conclusion == "mixed":
        numbers = f"overall {pvalue_of(report.test)}"
    return f"{finding} ({numbers}{'; borderline' if report._evidence.borderline else ''})"


def close_call(report: Findings) -> str:
    if not report._evidence.borderline:
        return ""
    return (
        "The result is borderline: the p-value is within Monte Carlo error of alpha, so another "
        "random_state could put it on the other side."
    )


def cautions(report: Findings) -> list[tuple[Note, str]]:
    """The warnings, each with its text. Several on one topic become one."""
    topics: dict[str, list[Note]] = {}
    for note in report._evidence.notes.warnings:
        topics.setdefault(note.topic, []).append(note)
    return [
        (
            first,
            f"{first.text} The same goes for {quote_all(note.subject for note in rest)}."
            if rest
            else first.text,
        )
        for first, *rest in topics.values()
    ]


def name_of(test: str) -> str:
    return NAMES.get(test, test)


def dissenters(report: Findings) -> str:
    tests, features, groups = report._evidence.dissent
    separate = [f"a separate test of {name_features(features, 4)}"] if features else []
    if groups:
        separate.append(
            f"a test of {plural('group', len(groups))} {quote_all(groups, 4)} against the rest"
        )
    return join([*map(name_of, tests), *separate])


def describe_outliers(rows: Sequence[Hashable]) -> str:
    return (
        f"{count(len(rows), 'outlier')} (farthest first: {plural('row', len(rows))} "
        f"{quote_all(rows, 3)})"
    )


def disagreements(report: Findings) -> dict[str, str]:
    """For each test that decides otherwise than the verdict, why."""
    tails = f"tails (excess kurtosis {3 * report.test.kappa_:.1f}), which make it reject too"
    rows = describe_outliers(report._evidence.named_outliers)
    effect = "may be what differs" if report.rejected else "may hide a difference"
    reasons = {
        "heavy tails": f": the data have heavy {tails} often",
        "light tails": f": the data have light {tails} seldom",
        "hidden tails": ": it assumes normality, and tails too slight to see can mislead it",
        "outliers": f": it gives no weight to {rows}, which {effect}",
        "unreliable": ": it is unreliable on these data",
        "less power": ": it often has less power than the main test",
        "chance": ", but only narrowly, as one of several tests may by chance",
        "unknown": ": it weighs the evidence differently",
    }
    verb = "does not reject" if report.rejected else "rejects"
    return {
        test: f"{capital(name_of(test))} {verb}{reasons[cause]}."
        for test, cause in report._evidence.disagreements.items()
    }


def pattern_caveats(report: Findings) -> list[str]:
    """What the pattern's tests warn of, beyond the report's own warnings."""
    causes = (
        c for test in report._evidence.pattern[1:] if test is not None for c in test._caveats_
    )
    return [cause for cause in dict.fromkeys(causes) if cause not in report._evidence.notes.causes]


def reliability(report: Findings, *, brief: bool) -> str:
    """The other tests' own caveats, and why any did not run. A shared reason is given once.

    A `brief` account leaves out the caveats of a test that agrees with the verdict.
    """
    background, found = report._evidence, []
    for each in background.others:
        explained = background.disagreements.get(each.name) in TAIL_CAUSES
        wanted = (
            each.test is not None
            and not explained
            and (each.name in background.disagreements or not brief)
        )
        if wanted and not is_trusted(each, find_tails(report.test)):
            cause = (each.ties or each.notes.doubts[0]).cause
            found.append(
                f"{capital(name_of(each.name))} may mislead: {cause[0].lower()}{cause[1:]}"
            )
    if not brief and (causes := pattern_caveats(report)):
        found.append(f"The pattern may mislead. {' '.join(causes)}")
    # A note already names the tests that don't take this kind of input.
    if missing := [each for each in background.others if each.obstacle]:
        names = capital(join(name_of(each.name) for each in missing))
        found.append(f"{names} did not run. {missing[0].obstacle}")
    return " ".join(found)


def outliers(report: Findings) -> str:
    rows = report._evidence.named_outliers
    if not rows or report._turns_on_rows or "outliers" in report._evidence.disagreements.values():
        return ""
    return (
        f"The robust test gives no weight to {describe_outliers(rows)}. They can dominate the "
        "figures below."
    )


def how(report: Findings) -> str:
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
    mainly = "" if report.difference == "both" else "most clearly "
    text = f"The groups differ {mainly}in {KINDS[report.difference]}."
    if name and report.difference == "scale":
        text = (
            f"The clearest difference is in {KINDS['scale']}, but one factor does not explain it "
            "all."
        )
    if not hasattr(report.test, "parts_") and not name:
        text = (
            f"The difference seems to lie in {KINDS[report.difference]}."
            if report._has_size
            else ""
        )
    if correlations is None:
        return text
    if name == "unrelated":
        return f"{text} The correlations differ too ({pvalue_of(correlations)})."
    return f"{text} The correlations show no clear difference ({pvalue_of(correlations)}).".strip()


def size(report: Findings) -> str:
    if not report.rejected:
        return ""
    if not report._has_size:
        return "The overall size of the difference cannot be estimated: sampling noise hides it."
    return (
        f"Beyond noise, a group's variances are typically {percent(np.sqrt(report.effect_size))} "
        f"from the average (effect size {report.effect_size:.2g})."
    )


def largest(report: Findings) -> str:
    if report.conclusion in ("no difference", "too small"):
        return ""
    a, b = map(quote, report.variance_ratio_groups)
    features, test = name_features(report.variance_ratio_features), report.equivalence
    if np.isinf(report.variance_ratio):
        return f"Group {a} varies in {features}, and group {b} does not."
    text = f"group {a} has {format_number(report.variance_ratio)} times the variance of group {b}"
    noise = "Noise inflates this ratio."
    if np.isfinite(report.variance_ratio_by_chance):
        noise = f"Chance alone would give about {format_number(report.variance_ratio_by_chance)}."
    if test is not None and np.isclose(test.ratio_, report.variance_ratio):
        text += f" (interval {_interval(test)})"
        if (
            test.ratio_interval_[0] == 1
            and report._differing_features
            and find_tails(report.test) in ("heavy", "unequal")
        ):
            noise += (
                " Far rows keep the interval open: the tests of single features heed them less."
            )
    if report.test.n_features_in_ == 1:
        return f"{capital(text)}. {noise}"
    where = (
        f"one combination of the features, mostly {features}"
        if report._evidence.ratio_over_combinations
        else features
    )
    return f"In {where}, {text}. {noise}"


# Chosen: a bound this many times its estimate says nothing.
USELESS_BOUND = 1000


def _interval(test: EquivalenceTest) -> str:
    lower, upper = test.ratio_interval_
    if upper > USELESS_BOUND * test.ratio_:
        return f"from {format_number(lower)}, with no useful upper end"
    return f"{format_number(lower)} to {format_number(upper)}"


def closeness(report: Findings) -> str:
    """What the equivalence test adds where the largest ratio is not given."""
    test = report.equivalence
    if test is None or report.conclusion not in ("no difference", "too small"):
        return ""
    shown = "are shown to be within" if test.equivalent_ else "are not shown to be within"
    if test.ratio_interval_[0] > test.margin:
        shown = "may well be further apart than"
    return (
        f"The largest ratio of two groups' variances is {format_number(test.ratio_)} (interval "
        f"{_interval(test)}), so the {compared(report)} {shown} the margin of "
        f"{test.margin:g}."
    )


def odd_groups(report: Findings) -> str:
    table = report.by_group
    odd = table[table["pvalue"] <= report.alpha] if len(table) > FEW_GROUPS else table[:0]
    if odd.empty:
        return ""
    if 2 * len(odd) > len(table):
        return f"{len(odd)} of {len(table):,} groups differ from the rest, not just an odd few."
    ratios = odd["scale_ratio"].iloc[
        np.argsort(-np.abs(np.log(odd["scale_ratio"].clip(1e-300).to_numpy())), kind="stable")
    ]
    found = (f"{format_number(ratio)} in group {quote(g)}" for g, ratio in ratios.items())
    verb = "differs" if len(odd) == 1 else "differ"
    return (
        f"{len(odd)} of {len(table):,} groups {verb} from the rest. The geometric mean "
        f"ratio of variances is {join(found, 5)}."
    )


def ranks(report: Findings) -> str:
    if report.rank_test is None or "ScatterRankTest" not in report._evidence.dissent.tests:
        return ""
    return (
        f"The rank test finds a difference ({pvalue_of(report.rank_test)}). It compares the "
        "groups' bulk, where far rows cannot hide one."
    )


def pairs(report: Findings) -> str:
    table = report.pairwise
    if len(table) == 1 or not report.rejected:
        return ""
    differing = table[table["reject"].fillna(False).astype(bool)].sort_values("pvalue")
    n_tested, n_open = int(table["pvalue"].count()), int(table["reject"].isna().sum())
    n_open -= len(table) - n_tested
    untested = (
        f" {len(table) - n_tested} more could not be tested." if n_tested < len(table) else ""
    )
    if not n_tested:
        return "No pair could be tested."
    if n_open:
        untested += f" With so many pairs, the permutations cannot decide {n_open} of them."
    if differing.empty:
        # An absence is stated only where the tests could have shown the contrary.
        n_groups = len(report.test.groups_)
        if n_open or len(table) < n_groups * (n_groups - 1) // 2:
            return untested.strip()
        return (
            f"None of {count(n_tested, 'tested pair')} stands out, once their number is allowed "
            f"for.{untested}"
        )
    if len(differing) == n_tested > 1:
        return f"All {n_tested} tested pairs differ.{untested}"
    found = join(
        (f"{as_typed(a)} vs {as_typed(b)}" for a, b in differing.iloc[:, :2].to_numpy(object)), 4
    )
    verb = "differs" if len(differing) == 1 else "differ"
    return f"{len(differing)} of {count(n_tested, 'tested pair')} {verb}: {found}.{untested}"


def spreads(report: Findings) -> str:
    """The features whose own test rejects, beside a difference."""
    names, p = report._differing_features, len(report.features)
    if not report.rejected or p < 2 or not report._tests_features:
        return ""
    if not names:
        return "No single feature clearly differs in spread."
    which = f"all {p:,} features" if len(names) == p > 2 else name_features(names, 4)
    return f"The spread differs in {which}."


def correlation(report: Findings) -> str:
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


def slopes(report: Findings) -> str:
    test = report.slopes
    if test is None:
        return ""
    if test.pvalue_ > report.alpha:
        return f"No difference was found in the covariates' slopes ({pvalue_of(test)})."
    text = f"The covariates' slopes differ between the groups ({pvalue_of(test)})"
    if report._unequal_slopes is not None:
        return f"{text}."  # that note gives them
    return f"{text}: {describe_widest_slopes(test)}."


def not_normal(report: Findings) -> list[Hashable]:
    table = report.normality.groups_table_ if report.normality else None
    return [] if table is None else list(table.index[table["adjusted_pvalue"] <= report.alpha])


def normality(report: Findings, subject: str = "Mardia's test", *, past: bool = False) -> str:
    if report.normality is None:
        return ""
    rejects, finds = ("rejected", "found") if past else ("rejects", "finds")
    if groups := not_normal(report):
        every = len(groups) == len(report.test.groups_)
        which = f"{plural('group', len(groups))} {quote_all(groups, 5)}"
        return f"{subject} {rejects} normality in {'every group' if every else which}."
    each_tested = report.normality.groups_table_["pvalue"].notna().all()
    # Unequal matrices alone would make the pooled residuals heavy-tailed.
    if report.rejected and each_tested:
        return f"{subject} {finds} no clear departure from normality within the groups."
    if report.normality.pvalue_ > report.alpha:
        return f"{subject} {finds} no clear departure from normality."
    alone = ", but of no group alone" if each_tested else ""
    return f"{subject} {rejects} normality of the pooled residuals{alone}."


def false_alarms(report: Findings) -> str:
    """How often ordinary MANOVA would reject."""
    level = f"of true hypotheses at the {percent(report.alpha)} level"
    if report.manova_size < report.alpha / 50:  # the simulations hold too few for an interval
        return f"hardly any {level.removeprefix('of ')}"
    low, high = report.manova_size_interval
    if (low, high) == (0, 1):
        return f"about {percent(report.manova_size)} {level}, by an estimate from too few rows"
    return (
        f"about {percent(report.manova_size)} {level} (interval {percent(low)[:-2]} to "
        f"{percent(high)})"
    )


def accuracies(report: Findings) -> str:
    cost = report._evidence.lda
    return (
        f"In cross-validation, plain LDA got {100 * cost.plain:.1f} % right, LDA with shrinkage "
        f"{100 * cost.pooled:.1f} %, regularised matrices {100 * cost.regularized:.1f} % and QDA "
        f"{100 * cost.quadratic:.1f} %."
    )


def box(report: Findings) -> str:
    test = report.box_m
    if test is None:
        return ""
    degrees = ", ".join(f"{df:.0f}" for df in np.atleast_1d(test.df_))
    return (
        f"M = {test.m_:,.2f}, F({degrees}) = {test.statistic_:,.2f}, {format_pvalue(test.pvalue_)}"
    )
