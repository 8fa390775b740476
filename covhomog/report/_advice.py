"""What to do next: the sentences, and the code for each method that they name."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from covhomog._data.inputs import Input
from covhomog._diagnostics.influence import MOST_INFLUENTIAL
from covhomog._utils.words import format_number, join, plural, quote_all
from covhomog.base._test import takes
from covhomog.manova._means.estimator import MeansTest
from covhomog.manova._slopes import SlopesTest
from covhomog.report._attempts import has_full_rank
from covhomog.report._findings import Findings
from covhomog.report._sentences import compared, dissenters
from covhomog.report._steps import Call
from covhomog.structure._correlation import CorrelationTest
from covhomog.structure._proportionality import ProportionalityTest

_OPENINGS = {
    "differ": "Do not assume one pooled matrix.",
    "trivial": (
        "The difference is real but trivial: only the large sample reveals it. You may pool."
    ),
    "no difference": "Pooling is reasonable, although the matrices are not shown to be equal.",
    "too small": "The groups are too small to tell: even a large difference could be missed, so "
    "prefer methods that allow for one.",
    "mixed": "Do not assume one pooled matrix: {} found a difference.",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Advice:
    disagreement: str
    recommendation: str
    next_steps: list[str] = field(default_factory=list)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdvisedFindings(Findings, _Advice):
    """The findings, and the three fields of a report that are worded from them."""


def _opening(found: Findings) -> str:
    opening, test = _OPENINGS[found.conclusion].format(dissenters(found)), found.equivalence
    if test is None or not found._is_close:
        return opening
    close = (
        f"no variance is over {format_number(test.ratio_interval_[1])} times another group's, "
        f"which is within the margin of {test.margin:g}"
    )
    if found.conclusion == "no difference":
        return f"Pooling is reasonable, and the matrices are shown to be close enough: {close}."
    if found.conclusion == "trivial":
        return f"{opening} The matrices are shown to be close enough: {close}."
    equal = "are not" if found.rejected else "may not be"
    return (
        f"The matrices {equal} equal, but they are shown to be close enough: {close}. You may pool "
        "if that margin suits your purpose. The methods below are safe either way."
    )


def _on_influence(found: Findings) -> str:
    rows = found.influential_rows.index
    return (
        f"Check {plural('row', len(rows))} {quote_all(rows, MOST_INFLUENTIAL)} first, because the "
        f"verdict turns on {'it' if len(rows) == 1 else 'them'}."
    )


def _on_slopes(found: Findings) -> str:
    return (
        "Do not fit one slope for all groups, as MANCOVA does: the gap between their means depends "
        f"on the covariates, and the {compared(found)} here include the misfit. Look at each "
        "group's own slopes, and compare the groups at chosen values of the covariates."
    )


def _on_assumptions(found: Findings) -> Iterator[str]:
    """What else a comparison of the means should heed, short of slopes that rule it out."""
    if (slopes := found.slopes) is not None and slopes.pvalue_ <= found.alpha:
        if found._unequal_slopes is None:
            yield "There are signs that the groups' slopes differ, so look at report.slopes first."
        else:
            yield "The groups' slopes differ, but too slightly to mislead it."
    if found._dependence_misleads:
        yield (
            "The rows seem to depend on each other, by enough to mislead a test of means unless it "
            "is given their clusters."
        )


def advise(found: Findings, call: Call) -> tuple[str, list[str]]:
    misled = found._turns_on_rows or found._slopes_mislead
    pools = found.conclusion in ("no difference", "trivial")
    sentences = [_opening(found)]
    if misled and (pools or found._is_close):
        sentences, pools = ["Do not assume one pooled matrix yet."], False
    if found._turns_on_rows:
        sentences.append(_on_influence(found))
    elif found._evidence.outliers_decide:
        sentences.append("Check the outliers first, because the conclusion turns on them.")
    if found._slopes_mislead:
        sentences.append(_on_slopes(found))
        means = call.test(SlopesTest(), ".slopes_")
    else:
        sentence, means = _on_means(found, call, pools)
        sentences += [sentence, *_on_assumptions(found)]
    classifier = call.classifier("pooling=1" if pools else "")
    if classifier:
        sentences.append(
            f"To classify, use {'LDA' if pools else 'RegularizedDiscriminantAnalysis'}."
        )
    if found._evidence.log_helps and found.conclusion == "differ":
        sentences.append("The spread grows with the mean, so a log transform would even it out.")
    steps = [means, classifier]
    if found.conclusion == "differ" and found.pattern == "proportional":
        steps.append(call.test(ProportionalityTest(), ".scales_table_"))
    elif found.conclusion == "differ" and found.pattern == "unrelated":
        steps.append(call.test(CorrelationTest(), ".comparisons_"))
    return " ".join(sentences), [step for step in steps if step]


# Chosen: MANOVA's true size over alpha, outside which we advise against it. These are the bounds
# of the usual liberal criterion of robustness.
MANOVA_CONSERVATIVE, MANOVA_LIBERAL = 0.5, 1.5


def _on_means(found: Findings, call: Call, pools: bool) -> tuple[str, str | None]:
    if not has_full_rank(call.data):
        return "MANOVA cannot run on so many features for these rows: use fewer.", None
    classical_runs = takes(MeansTest(method="pillai"), call.data.inputs)
    if call.unnamed:
        test = 'MeansTest(method="pillai")' if pools and classical_runs else "MeansTest"
        return f"To compare the means, pass the same {join(call.unnamed)} to {test}.", None
    if pools and (classical := call.test(MeansTest(method="pillai"))):
        return "To compare the means, use MANOVA.", classical
    step = call.test(MeansTest())
    sentence = "To compare the means, use MeansTest, which gives each group its own matrix."
    if not classical_runs:
        sentence = (
            "To compare the means, use MeansTest, because ordinary MANOVA cannot allow for "
            f"{(call.data.inputs & ~Input.COVARIATES).words}."
        )
    if step is None:
        data = call.data
        sentence = "To compare the means without one matrix, you need fewer features or groups."
        if data.sizes.min() > data.n_features and not data.moments.squares.all():
            sentence = "To compare the means, first drop the features that are constant in a group."
    if found.conclusion in ("differ", "mixed"):
        if found.manova_size > MANOVA_LIBERAL * found.alpha:
            sentence += " Ordinary MANOVA would reject too often here."
        elif found.manova_size < MANOVA_CONSERVATIVE * found.alpha:
            sentence += " Ordinary MANOVA would be conservative here."
    return sentence, step
