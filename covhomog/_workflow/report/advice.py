"""A report's findings in plain sentences."""

from collections.abc import Hashable

import numpy as np

from covhomog._notes import count, quote_all
from covhomog._workflow import thresholds
from covhomog._workflow.report.comparisons import Attempt


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def is_trivial(effect_size: float, variance_ratio: float) -> bool:
    return effect_size < thresholds.TRIVIAL_EFFECT and variance_ratio < thresholds.TRIVIAL_RATIO


def describe_outliers(rows: list[Hashable]) -> str:
    listed = f"row{'s' * (len(rows) > 1)} {quote_all(rows, 6)}"
    return f"{count(len(rows), 'outlier')} (farthest first: {listed})"


def explain_disagreement(
    attempts: list[Attempt], alpha: float, kappa: float, outliers: list[Hashable]
) -> str:
    """Why Box's M or the robust test decides otherwise than the verdict. Empty if none does."""
    verdict, box, robust = (each.rejects(alpha) for each in attempts)
    sentences = []
    if box is not None and box != verdict:
        if box and kappa > thresholds.HEAVY_KAPPA:
            why = (
                f"the data have heavy tails (kurtosis {kappa:.2f}), which make it reject too often"
            )
        elif not box and kappa < thresholds.LIGHT_KAPPA:
            why = (
                f"the data have light tails (kurtosis {kappa:.2f}), which make it reject too seldom"
            )
        else:
            why = "the tails look normal, so the evidence is borderline or the groups are small"
        sentences.append(f"Box's M {'rejects' if box else 'does not reject'}: {why}.")
    if robust is not None and robust != verdict:
        why = "it found no outliers, and it weighs the evidence differently"
        if outliers:
            effect = "may hide a difference" if robust else "may be what differs"
            why = f"it gives no weight to {describe_outliers(outliers)}, which {effect}"
        sentences.append(f"The robust test {'rejects' if robust else 'does not reject'}: {why}.")
    return " ".join(sentences)


def recommend(
    *,
    rejected: bool,
    alpha: float,
    trivial: bool,
    difference: str,
    manova_size: float,
    too_small: bool,
    wide: bool,
    outliers_matter: bool,
) -> str:
    """What to do next."""
    sentences = []
    if not rejected and too_small:
        sentences.append(
            "No difference was found, but the groups are too small to tell: even a large one "
            "could be missed. Pool only if you have other grounds for it."
        )
    elif not rejected:
        sentences.append(
            "No difference was found, so pooling is reasonable, although a smaller difference "
            "could have been missed."
        )
    elif trivial:
        sentences.append(
            "The difference is real but trivial: only the large sample reveals it. You may "
            "pool, and use LDA."
        )
    else:
        sentences.append("The covariance matrices differ, so do not assume one pooled matrix.")
        if not wide:
            sentences.append("To classify, use RegularizedDiscriminantAnalysis.")
        if difference == "scale":
            sentences.append("If the spread grows with the mean, a log transform may remove it.")
    if wide:
        sentences.append(
            "With this few rows for the features, MANOVA and QDA cannot run: reduce the "
            "features, or classify with RegularizedDiscriminantAnalysis."
        )
    elif not np.isnan(manova_size):
        sentences.extend(_on_manova(manova_size, alpha, rejected))
    if outliers_matter:
        sentences.append("Check the outliers first, because the conclusion turns on them.")
    return " ".join(sentences)


def _on_manova(size: float, alpha: float, rejected: bool) -> list[str]:
    remedy = "MeansTest, which does not pool"
    if size > thresholds.MANOVA_LIBERAL * alpha:
        if rejected:
            return [f"Pillai's MANOVA would reject too often here: use {remedy}."]
        return [f"If the differences seen are real, MANOVA rejects too often: prefer {remedy}."]
    if not rejected:
        return []
    if size < thresholds.MANOVA_CONSERVATIVE * alpha:
        return [f"Pillai's MANOVA would be conservative here; {remedy}, has more power."]
    return ["Pillai's MANOVA stays close to its level here, so you can still use it."]
