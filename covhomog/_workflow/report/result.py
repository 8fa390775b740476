"""The result of `check_homogeneity`, as text, as HTML and as a figure."""

from collections.abc import Hashable
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covhomog._base.covariance import BaseCovarianceTest
from covhomog._base.summary import describe_data, describe_features
from covhomog._notes import count, format_pvalue, join, plain, quote, quote_all, wrap
from covhomog._workflow import thresholds
from covhomog._workflow.plots.overview import plot_overview
from covhomog._workflow.report.advice import describe_outliers, is_trivial, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {"scale": "overall scale", "shape": "shape", "both": "both overall scale and shape"}
# No colours are set, so the report takes those of a light or a dark page.
_CELL = "text-align:left;vertical-align:top;padding:3px 14px 3px 0;background:none;color:inherit"
_TABLE = "border-collapse:collapse;margin:8px 0;font-size:inherit;color:inherit;table-layout:auto"
_RULE = "background:none;border-top:1px solid rgba(128,128,128,.4)"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HomogeneityReport:
    """What `check_homogeneity` found. Print it, show it in a notebook, or call `plot`.

    Attributes
    ----------
    pvalue : float
        The p-value of ``test``.
    rejected : bool
        Whether it is at most ``alpha``.
    alpha : float
        The level that was asked for.
    test : BaseCovarianceTest
        The fitted test that decides.
    tests : DataFrame
        That test, Box's M and the robust test: `statistic`, `df`, `pvalue`, `rejected`,
        `calibration` and `note`. The note of one that could not run gives the reason.
    disagreement : str
        Why the other two decide otherwise, or empty.
    outliers : list
        The index labels (or positions) of the rows that the robust test gave no weight, the
        farthest first.
    effect_size : float
        The mean squared relative gap between a group's variances and the groups' average, less
        sampling noise. 0 is equal, 0.01 a typical gap of 10 %, and 0.11 two equal groups of
        which one has twice the other's matrix.
    difference : {"scale", "shape", "both", "none"}
        What kind of difference dominates. "none" where the verdict finds none.
    variance_ratio : float
        The largest ratio of two groups' variances, over all combinations of features. Noise
        inflates it.
    variance_ratio_by_chance : float
        Its median for equal normal groups of these sizes, or NaN.
    variance_ratio_groups : tuple
        The more variable group, and the less variable.
    variance_ratio_features : list
        The features with the most weight in that combination.
    pairwise : DataFrame
        `group_a`, `group_b`, `pvalue` (by Holm's method, and never below the overall one),
        `reject` and `raw_pvalue`.
    manova_size : float
        The share of true null hypotheses that Pillai's MANOVA would reject at ``alpha``, for
        normal groups with these matrices and sizes. NaN where MANOVA cannot run.
    recommendation : str
        What to do next.
    notes : list of str
        Rows dropped, subsets taken and assumptions in doubt.

    See Also
    --------
    check_homogeneity : Makes the report.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from covhomog import check_homogeneity
    >>> report = check_homogeneity(*load_iris(return_X_y=True), random_state=0)
    >>> report.rejected, report.tests.index.tolist()
    (True, ['HomogeneityTest', 'BoxMTest', 'RobustLRTest'])
    """

    pvalue: float
    rejected: bool
    alpha: float
    test: BaseCovarianceTest
    tests: pd.DataFrame
    disagreement: str
    outliers: list[Hashable]
    effect_size: float
    difference: str
    variance_ratio: float
    variance_ratio_by_chance: float
    variance_ratio_groups: tuple[Hashable, Hashable]
    variance_ratio_features: list[Hashable]
    pairwise: pd.DataFrame
    manova_size: float
    recommendation: str
    notes: list[str]

    def plot(self) -> "Figure":
        """Draw the overview, and return its figure. It needs the ``plot`` extra."""
        return plot_overview(self.test, self._verdict(), self.variance_ratio_features)

    def __repr__(self) -> str:
        header, *rows = self._test_rows()
        table = [f"  {a:<21}{b:>10}{c:>8}{d:>11}  {e}" for a, b, c, d, e in [header, *rows]]
        sections = [wrap(text, f"{title + ':':<12}") for title, text in self._sections()]
        return "\n".join(
            [wrap(self._verdict()), wrap(describe_data(self.test)), "", *table, "", *sections]
        )

    def _repr_html_(self) -> str:
        def row(cells: list[str], n_headings: int) -> str:
            tags = ["th"] * n_headings + ["td"] * (len(cells) - n_headings)
            inner = "".join(
                f'<{tag} style="{_CELL}">{escape(cell, quote=False)}</{tag}>'
                for tag, cell in zip(tags, cells, strict=True)
            )
            return f'<tr style="{_RULE}">{inner}</tr>'

        header, *rows = self._test_rows()
        tests = row(header, len(header)) + "".join(row(cells, 0) for cells in rows)
        sections = "".join(row(list(section), 1) for section in self._sections())
        # These classes stop a notebook from reading the user's $ signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em;line-height:1.4">'
            f"<p><strong>{escape(self._verdict())}</strong><br>{escape(describe_data(self.test))}</p>"
            f'<table style="{_TABLE}">{tests}</table><table style="{_TABLE}">{sections}</table>'
            "</div>"
        )

    def _verdict(self) -> str:
        finding = "The covariance matrices differ" if self.rejected else "No difference was found"
        if self.rejected and is_trivial(self.effect_size, self.variance_ratio):
            finding += ", but only trivially"
        return f"{finding} ({format_pvalue(self.pvalue)}, alpha = {self.alpha:g})"

    def _test_rows(self) -> list[list[str]]:
        def number(value: float, digits: int) -> str:
            return (
                "-"
                if np.isnan(value)
                else f"{value:,.0f}"
                if value >= 1e3
                else f"{value:.{digits}g}"
            )

        return [["Test", "Statistic", "df", "p-value", "Calibration"]] + [
            [
                row.Index,
                number(row.statistic, 4),
                number(row.df, 3),
                "<1e-300" if row.pvalue < 1e-300 else number(row.pvalue, 3),
                row.calibration,
            ]
            for row in self.tests.itertuples()
        ]

    def _sections(self) -> list[tuple[str, str]]:
        not_run = self.tests[self.tests["pvalue"].isna()]
        sections = [
            ("Features", describe_features(self.test)),
            ("Disagree", self.disagreement),
            ("Outliers", self._outliers()),
            ("Size", self._size()),
            ("Largest", self._ratio()),
            ("Pairs", self._pairs()),
            ("MANOVA", self._manova()),
            ("Advice", self.recommendation),
            *(
                ("Not run", f"{name}: {note.split('. ')[0]}.")
                for name, note in not_run["note"].items()
            ),
            *(("Note", note) for note in self.notes),
        ]
        return [(title, text) for title, text in sections if text]

    def _outliers(self) -> str:
        """Named where they are gross, unless the disagreement has named them."""
        gross = np.nanmax(self.test.group_kappas_, initial=0) > thresholds.GROSS_KAPPA
        if not (gross and self.outliers) or "outlier" in self.disagreement:
            return ""
        return (
            f"The robust test gives no weight to {describe_outliers(self.outliers)}. They can "
            "dominate the figures below."
        )

    def _size(self) -> str:
        text = (
            f"Effect size {self.effect_size:.2g}: beyond noise, a group's variances are typically "
            f"{percent(np.sqrt(self.effect_size))} from the average."
        )
        if not self.rejected:
            return f"Effect size {self.effect_size:.2g}, which chance can explain."
        return f"{text} The difference is mainly one of {_KINDS[self.difference]}."

    def _ratio(self) -> str:
        a, b = map(quote, self.variance_ratio_groups)
        features = quote_all(self.variance_ratio_features)
        if not isinstance(self.variance_ratio_features[0], str):
            features = f"feature{'s' * (len(self.variance_ratio_features) > 1)} {features}"
        if np.isinf(self.variance_ratio):
            return f"Group {a} varies in {features}, and group {b} does not."
        text = f"Group {a} has {self.variance_ratio:.3g} times the variance of {b}"
        if np.isnan(self.variance_ratio_by_chance):
            return f"{text} in {features}, before any allowance for noise."
        chance = f"Equal normal groups would give about {self.variance_ratio_by_chance:.3g}."
        return f"{text}, mainly through {features}. {chance}"

    def _pairs(self) -> str:
        if len(self.pairwise) == 1 or not self.rejected:
            return ""
        differing = self.pairwise[self.pairwise["reject"]].sort_values("pvalue")
        if differing.empty:
            return "No single pair stands out, once their number is allowed for."
        found = (
            f"{plain(row.group_a)} vs {plain(row.group_b)} ({format_pvalue(row.pvalue)})"
            for row in differing.itertuples()
        )
        verb = "differs" if len(differing) == 1 else "differ"
        return f"{len(differing)} of {count(len(self.pairwise), 'pair')} {verb}: {join(found, 4)}."

    def _manova(self) -> str:
        if np.isnan(self.manova_size):
            return ""
        return (
            f"With these matrices, Pillai's test would reject {percent(self.manova_size)} of true "
            f"hypotheses at the {percent(self.alpha)} level."
        )
