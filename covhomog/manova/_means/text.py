"""MeansTest's result in words: for its summary, and for a paper."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import pandas as pd

from covhomog._core.resampling import is_at_floor
from covhomog._utils.words import (
    as_typed,
    count,
    format_df,
    format_number,
    format_pvalue,
    join,
    wrap,
)
from covhomog.base._summary import USUAL_LEVEL, Wording
from covhomog.base._test import BaseTest
from covhomog.base._writing import Citations, describe_groups, describe_missing_values, paper_pvalue

METHOD_TITLES = {
    "zhang": "Zhang's test",
    "johansen": "Johansen's test",
    "pillai": "Pillai's trace",
    "wilks": "Wilks's lambda",
    "hotelling_lawley": "Hotelling and Lawley's trace",
    "roy": "Roy's largest root",
}
METHOD_SOURCES = {"zhang": "Zhang 2012", "johansen": "Johansen 1980"}


class MeansFacts(NamedTuple):
    test: BaseTest
    method: str
    within: bool
    criterion: float
    covariates: list[Hashable]
    effects: pd.DataFrame
    features: pd.DataFrame | None
    pairs: pd.DataFrame | None

    def follow_ups(self) -> dict[str, list[tuple[str, float]]]:
        """After a rejection: the features and the pairs that differ, the clearest first."""
        tables = {}
        if self.features is not None and len(self.features) > 1:
            tables["features"] = self.features, list(map(as_typed, self.test._features_))
        if self.pairs is not None and len(self.pairs) > 1:
            groups = self.pairs[["group_a", "group_b"]].to_numpy(object)
            tables["pairs"] = self.pairs, [f"{as_typed(a)} vs {as_typed(b)}" for a, b in groups]
        return {
            kind: sorted(
                (
                    (name, p)
                    for name, p in zip(names, table["pvalue"], strict=True)
                    if p <= USUAL_LEVEL
                ),
                key=lambda each: each[1],
            )
            for kind, (table, names) in tables.items()
            if self.test.pvalue_ <= USUAL_LEVEL
        }


def _criterion_name(method: str) -> str:
    return "Wald statistic" if method in METHOD_SOURCES else METHOD_TITLES[method]


def describe_effects(method: str, criterion: float, effects: pd.DataFrame) -> list[str]:
    """A summary's lines on the criterion, and on each effect or the size of the only one."""
    details = [f"Criterion:  {_criterion_name(method)} {format_number(criterion, 4)}"]
    if len(effects) > 1:
        formats = dict.fromkeys(["statistic", "criterion"], format_number) | dict.fromkeys(
            ["df1", "df2"], format_df
        )
        details.append(
            effects.reset_index().to_string(
                index=False, formatters=formats, float_format="{:.3g}".format
            )
        )
    else:
        details.append(f"Size:       partial eta squared {effects['effect_size'].iloc[0]:.2g}")
    return details


def wording(facts: MeansFacts) -> Wording:
    k, effects = len(facts.test.groups_), facts.effects
    details = describe_effects(facts.method, facts.criterion, effects)
    for kind, found in facts.follow_ups().items():
        text = join((f"{name} ({format_pvalue(pvalue)})" for name, pvalue in found), 6)
        text = text or "no single one stands out, once their number is allowed for"
        details.append(wrap(text, "Pairs:      " if kind == "pairs" else "Differ in:  "))
    hypothesis = f"the {k} groups have one mean vector" if k > 1 else "the measures have one mean"
    return Wording(
        f"Test of mean vectors ({METHOD_TITLES[facts.method]})",
        hypothesis,
        details,
        statistic="F =",
    )


def write_paragraph(facts: MeansFacts) -> str:
    cite = Citations()
    return cite.with_references([*_methods(facts, cite), *_results(facts)])


def _methods(facts: MeansFacts, cite: Citations) -> Iterator[str]:
    test, k = facts.test, len(facts.test.groups_)
    variables = count(test.n_features_in_, "repeated measure" if facts.within else "variable")
    adjusted = (
        f", adjusted for {join(map(as_typed, facts.covariates))}," if facts.covariates else ""
    )
    sample = f"across {describe_groups(test)}" if k > 1 else f"(n = {test.group_sizes_[0]:,})"
    method = f"a MANOVA with {METHOD_TITLES[facts.method]}"
    if facts.method in METHOD_SOURCES:
        method = (
            "a MANOVA that does not assume equal covariance matrices "
            f"({cite[METHOD_SOURCES[facts.method]]})"
        )
    yield (
        f"We compared the means of {variables}{adjusted} {sample} by {method}, in "
        f"{cite['software']}."
    )
    yield from describe_calibration(test, cite, "The p-values of the effects were")
    if len(facts.effects) > 1 and k > 1:
        yield "Effects compare unweighted averages of the cells' means (type III)."


def describe_calibration(test: BaseTest, cite: Citations, subject: str) -> Iterator[str]:
    if test._sampling_ is not None:
        yield (
            f"The test allowed for {test._sampling_}, by a bias-reduced sandwich estimator "
            f"({cite['Bell and McCaffrey 2002']})."
        )
    yield describe_missing_values(test)
    if test.null_distribution_ is not None:
        yield (f"{subject} based on {len(test.null_distribution_):,} wild bootstrap samples.")


def _results(facts: MeansFacts) -> Iterator[str]:
    null = facts.test.null_distribution_
    for name, row in facts.effects.iterrows():
        floor = null is not None and is_at_floor(row.pvalue, len(null))
        numbers = (
            f"{_criterion_name(facts.method)} = {row.criterion:,.3f}, F({format_df(row.df1)}, "
            f"{format_df(row.df2)}) = {row.statistic:,.2f}, {paper_pvalue(row.pvalue, floor)}, "
            f"partial η² = {f'{row.effect_size:.2f}'.removeprefix('0')}"
        )
        found = row.pvalue <= USUAL_LEVEL
        if len(facts.effects) == 1:
            yield (
                f"The means differed ({numbers})."
                if found
                else f"There was no evidence that the means differed ({numbers})."
            )
        else:
            effect = "the repeated measures" if name == "within" else str(name).replace(":", " × ")
            yield f"There was {'an' if found else 'no clear'} effect of {effect} ({numbers})."
    for kind, differing in facts.follow_ups().items():
        noun = "pair" if kind == "pairs" else "variable"
        names = (
            join(name for name, _ in differing)
            if len(differing) <= 8
            else count(len(differing), noun)
        )
        yield (
            f"In separate tests of each {noun}, with Holm's adjustment, the means differed for "
            f"{names or f'no single {noun}'}."
        )
