"""The answer for the planned analysis: its sentences, and the code for each method they name."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from covhomog._data.inputs import Input
from covhomog._diagnostics.influence import MOST_INFLUENTIAL
from covhomog._utils.words import format_number, join, name_features, plural, quote, quote_all
from covhomog.base._test import takes
from covhomog.manova._means.estimator import MeansTest
from covhomog.manova._means.requirements import fixed_within_clusters
from covhomog.manova._slopes import SlopesTest
from covhomog.report._attempts import has_full_rank
from covhomog.report._findings import Findings
from covhomog.report._lda import can_classify
from covhomog.report._manova import MANOVA_CONSERVATIVE, MANOVA_LIBERAL
from covhomog.report._reasons import FUNCTIONS
from covhomog.report._sentences import (
    Section,
    accuracies,
    compared,
    disagreements,
    dissenters,
    false_alarms,
    percent,
    points,
)
from covhomog.report._steps import Call
from covhomog.structure._correlation import CorrelationTest
from covhomog.structure._proportionality import ProportionalityTest


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Advice:
    disagreement: str
    recommendation: str
    next_steps: list[str] = field(default_factory=list)
    _answers: Sequence[Section] = ()  # the recommendation, in parts that have titles


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdvisedFindings(Findings, Advice):
    """The findings, and the fields of a report that are worded from them."""


class Answer(NamedTuple):
    title: str
    text: str
    step: str | None = None
    pools: bool = False  # it advises the method with one matrix


def advise(found: Findings, call: Call) -> Advice:
    answers = [
        answer(found, call)
        for purpose, answer in [("manova", _on_means), ("lda", _on_classifying)]
        if found.purpose in (purpose, None)
    ]
    pools = all(answer.pools for answer in answers)
    overall = " ".join([*_on_evidence(found, pools), *_on_data(found, pools)])
    sections = [each[:2] for each in [*answers, Answer("Advice", overall)] if each.text]
    steps = [answer.step for answer in answers]
    if found.conclusion == "differ" and found.pattern == "proportional":
        steps.append(call.test(ProportionalityTest(), ".scales_table_"))
    elif found.conclusion == "differ" and found.pattern == "unrelated":
        steps.append(call.test(CorrelationTest(), ".comparisons_"))
    return Advice(
        disagreement=" ".join(disagreements(found).values()),
        recommendation=" ".join(text for _, text in sections),
        next_steps=[step for step in steps if step],
        _answers=sections,
    )


def _is_misled(found: Findings) -> bool:
    """Whether the matrices that were compared may be the wrong ones."""
    return found._turns_on_rows or found._slopes_mislead


def _looks_equal(found: Findings) -> bool:
    return found.conclusion in ("no difference", "trivial") and not _is_misled(found)


def _on_evidence(found: Findings, pools: bool) -> Iterator[str]:
    """How far the conclusion goes."""
    conclusion, test = found.conclusion, found.equivalence
    if conclusion == "trivial":
        yield "The difference is real but trivial: only the large sample reveals it."
    elif conclusion == "mixed":
        yield f"Do not take the matrices as equal: {dissenters(found)} found a difference."
    elif conclusion == "too small":
        yield (
            "The groups are too small to tell: even a large difference could be missed. "
            "required_sample_size gives the rows that would find one."
        )
    if _is_misled(found):
        return
    if test is not None and found._is_close:
        yield (
            f"The {compared(found)} are shown to be close: no variance is over "
            f"{format_number(test.ratio_interval_[1])} times another group's, within the margin of "
            f"{test.margin:g}."
        )
    elif conclusion == "no difference":
        opening = "Pooling is reasonable, although the" if pools else "The"
        yield f"{opening} {compared(found)} are not shown to be equal."
    if conclusion in ("no difference", "too small") and (names := found._differing_features):
        yield (
            f"Taken alone, the spread of {name_features(names, 4)} does differ, though that is one "
            "of several checks."
        )


def _on_data(found: Findings, pools: bool) -> Iterator[str]:
    """What to look at or to change before the analysis."""
    if found._turns_on_rows:
        rows = found.influential_rows.index
        yield (
            f"Check {plural('row', len(rows))} {quote_all(rows, MOST_INFLUENTIAL)} first, because "
            f"the verdict turns on {'it' if len(rows) == 1 else 'them'}."
        )
    elif found._evidence.outliers_decide:
        yield "Check the outliers first, because the conclusion turns on them."
    tried = found._evidence.causes.transformation
    if tried is not None and tried.accounts and not pools:
        yield (
            f"If {FUNCTIONS[tried.kind]} suit your question, take them of "
            f"{name_features(tried.names, 4)} and check again."
        )


def _on_means(found: Findings, call: Call) -> Answer:
    if found._slopes_mislead:
        text = (
            "Do not fit one slope for all groups, as MANCOVA does: the gap between their means "
            f"depends on the covariates, and the {compared(found)} here include the misfit. Look "
            "at "
            "each group's own slopes, and compare the groups at chosen values of the covariates."
        )
        return Answer("MANOVA", text, call.test(SlopesTest(), ".slopes_"))
    if not has_full_rank(call.data):
        return Answer("MANOVA", "MANOVA cannot run on so many features for these rows: use fewer.")
    classical = MeansTest(method="pillai")
    pools = bool(found.manova_safe) and not _loses_power(found)
    sentences, step = [_safety(found)], call.test(classical if pools else MeansTest())
    if not takes(classical, call.data.inputs):
        refused = (call.data.inputs & ~Input.COVARIATES).words
        sentences = [f"Ordinary MANOVA cannot allow for {refused}."]
    if call.unnamed:
        test = 'MeansTest(method="pillai")' if pools else "MeansTest"
        sentences.append(f"Pass the same {join(call.unnamed)} to {test}.")
    elif not pools:
        sentences.append(_unpooled_means(call, runs=step is not None))
    return Answer("MANOVA", " ".join([*sentences, *_on_assumptions(found)]), step, pools)


def _loses_power(found: Findings) -> bool:
    too_few = found.manova_size < MANOVA_CONSERVATIVE * found.alpha
    return too_few and found.manova_size_interval[1] < found.alpha


# Chosen: groups are called unequal where one has over this many times another's rows.
UNEQUAL_SIZES = 1.5


def _safety(found: Findings) -> str:
    """Whether ordinary MANOVA is safe, and the figure or the doubt behind that."""
    risk, sizes, most = (
        found._evidence.manova,
        found.test.group_sizes_,
        MANOVA_LIBERAL * found.alpha,
    )
    doubt = "It is uncertain whether ordinary MANOVA is safe here"
    if np.isnan(risk.size):
        return f"{doubt}: the data are too large to simulate it."
    rate = f"it would reject {false_alarms(found)}"
    if found.manova_safe:
        return (
            f"Ordinary MANOVA is safe here{', but loses power' if _loses_power(found) else ''}: "
            f"{rate}."
        )
    if found.manova_safe is False:
        condition = "" if found.rejected else "if the differences seen are real, "
        return f"Ordinary MANOVA is unsafe here: {condition}{rate}."
    if found._turns_on_rows:
        return f"{doubt}, because the verdict turns on a few rows."
    if found._has_leverage_point:
        return f"{doubt}, because one row sets a covariate's slopes."
    if risk.interval[1] > most:
        if not found.rejected and sizes.max() > UNEQUAL_SIZES * sizes.min():
            doubt = "Groups this unequal leave it uncertain whether ordinary MANOVA is safe"
        return f"{doubt}: {rate}."
    if risk.worst_effect is not None and risk.worst_effect[1] > most:
        name, high = risk.worst_effect
        return (
            f"{doubt}: for the effect of {quote(name)} it could reject {percent(high)} of true "
            "hypotheses."
        )
    if found._misleading_dependence:  # a sentence on it follows
        return f"{doubt}. On independent rows {rate}."
    return (
        f"{doubt}. On normal rows {rate}, but {name_features(risk.skewed)} is skewed, which in "
        "small groups that differ can mislead any test of means."
    )


def _unpooled_means(call: Call, *, runs: bool) -> str:
    data = call.data
    if runs:
        return "Use MeansTest, which gives each group its own matrix."
    if data.sizes.min() > data.n_features and not data.moments.squares.all():
        return "To compare the means, first drop the features that are constant in a group."
    if fixed := [data.features[j] for j in fixed_within_clusters(data)]:
        return (
            "To compare the means, first drop what is fixed in each cluster: "
            f"{name_features(fixed)}."
        )
    return "To compare the means without one matrix, you need fewer features or groups."


def _on_assumptions(found: Findings) -> Iterator[str]:
    """What else a comparison of the means should heed, short of slopes that rule it out."""
    if (slopes := found.slopes) is not None and slopes.pvalue_ <= found.alpha:
        if found._unequal_slopes is None:
            yield "There are signs that the groups' slopes differ, so look at report.slopes first."
        else:
            yield "The groups' slopes differ, but too slightly to mislead it."
    if note := found._misleading_dependence:
        sign = "" if note.is_caveat else f"{note.cause} "  # a warning is printed anyway
        yield (
            f"{sign}The rows seem to depend on each other, by enough to mislead a test of means "
            "unless it is given their clusters."
        )


def _on_classifying(found: Findings, call: Call) -> Answer:
    cost, regularized = found._evidence.lda, "RegularizedDiscriminantAnalysis"
    if not can_classify(call.data):
        refused = call.data.inputs & (Input.WEIGHTS | Input.GAPS)
        reason = f"take {refused.words}" if refused else "hold matrices this large"
        text = f"What pooling costs LDA was not measured, because the classifiers cannot {reason}."
        return Answer("LDA", text if found.purpose else "", pools=_looks_equal(found))
    if np.isnan(cost.loss):
        pools = _looks_equal(found)
        text = (
            "Nothing that was found speaks against LDA."
            if pools
            else f"{regularized} pools only as much as the data allow."
        )
        if found.purpose is None:
            text += ' purpose="lda" measures what pooling costs.'
        return Answer("LDA", text, call.classifier("pooling=1" if pools else ""), pools)
    (low, high), pools, options = cost.interval, bool(cost.is_harmless), ""
    if pools:
        at_most, options = f"at most {points(high)} of" if high > 0 else "no", "pooling=1"
        opening = "One matrix will do" if cost.needs_shrinkage else "LDA is safe here"
        text = f"{opening}: pooling costs {at_most} accuracy."
    elif cost.is_harmless is False:
        options = "pooling=0, shrinkage=0" if cost.favours_qda else ""
        text = (
            f"Pooling costs LDA {points(cost.loss)} of accuracy (interval {100 * low:.1f} to "
            f"{100 * high:.1f}). Use {'QDA' if cost.favours_qda else regularized}."
        )
    else:
        text = (
            f"Pooling shows no clear cost, but could cost LDA up to {points(high)} of accuracy. "
            f"{regularized} pools only as much as the data allow."
        )
    if cost.needs_shrinkage:
        gain, least, _ = cost.by_shrinkage
        needs = "needs" if least > 0 else "may need"
        text = f"LDA {needs} shrinkage here: without it, it lost {points(gain)} of accuracy. {text}"
    return Answer("LDA", f"{text} {accuracies(found)}", call.classifier(options), pools)
