"""Why the groups differ, in words. Each sentence gives what was tried, and what it did."""

from covhomog._utils.notes import Note
from covhomog._utils.words import format_number, name_features, quote
from covhomog.base._influence import TurningRows
from covhomog.base._summary import pvalue_of
from covhomog.report._causes import Cause
from covhomog.report._findings import Findings
from covhomog.report._sentences import capital

FUNCTIONS = {"log": "logarithms", "sqrt": "square roots"}


def explains(note: Note, report: Findings) -> bool:
    """Whether this warning names what made the verdict, and so is the report's reason."""
    return isinstance(note, TurningRows) or (report.rejected and note is report._unequal_slopes)


def why(report: Findings) -> str:
    """The likeliest cause that was taken out, a transformation that was tried, and a pile."""
    likeliest, transformation, pile = report._evidence.causes
    sentences = (
        [_omission(likeliest, report)] if likeliest and likeliest is not transformation else []
    )
    if transformation is not None:
        names, function = name_features(transformation.names, 4), FUNCTIONS[transformation.kind]
        if transformation.accounts:
            sentences.append(f"The spread of {names} follows the mean. On the {function}")
        else:
            sentences.append(f"Taking {function} of {names} was tried: on them")
        sentences[-1] += f" {_outcome(transformation, report)}."
    if pile is not None:
        sentences.append(
            f"In group {quote(pile.group)}, {100 * pile.share:.0f} % of the values of "
            f"{name_features([pile.feature])} "
            f"sit on its {pile.end} of {pile.value:.7g}, which leaves little room to vary."
        )
    return " ".join(sentences)


# Chosen: a group whose geometric mean ratio of variances is within this of 1 differs in shape.
LIKE_SCALE = 1.25


def _omission(cause: Cause, report: Findings) -> str:
    name, groups = cause.names[0], report.test.groups_
    if cause.kind == "group":
        ratio = report.by_group["scale_ratio"].iloc[list(report.by_group.index).index(name)]
        how = f"with {format_number(ratio)} times the others' variance (a geometric mean)"
        if 1 / LIKE_SCALE < ratio < LIKE_SCALE:
            how = "by its shape and not its overall spread"
        lead = f"Group {quote(name)} accounts for most of it, {how}."
    else:
        row = list(report.features.index).index(name)
        deviations = report.features.iloc[row, : len(groups)].to_numpy(float)
        low, high = (
            f"{format_number(deviations[g])} in group {quote(groups[g])}"
            for g in (deviations.argmin(), deviations.argmax())
        )
        subject = capital(name_features([name]))
        lead = f"{subject} accounts for most of it: its standard deviation is {low} and {high}."
    return f"{lead} Without it {_outcome(cause, report)}."


def _outcome(cause: Cause, report: Findings) -> str:
    pvalue = pvalue_of(cause.test)
    found = (
        "the groups still differ"
        if cause.test.pvalue_ <= report.alpha
        else "no difference is found"
    )
    if not report._has_size:
        return f"{found} ({pvalue})"
    before, after = f"{report.effect_size:.2g}", f"{cause.effect_size:.2g}"
    falls = "falls" if cause.accounts else "falls only"
    verb = "rises" if cause.effect_size > report.effect_size else falls
    change = f"stays at {before}" if before == after else f"{verb} from {before} to {after}"
    return f"{found} ({pvalue}), and the effect size {change}"
