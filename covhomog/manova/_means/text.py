"""MeansTest's result in words: for its summary, and for a paper."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np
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
from covhomog.base._writing import (
    Citations,
    Written,
    describe_groups,
    describe_rows,
    describe_variables,
    paper_pvalue,
)
from covhomog.manova._means.marginal import MarginalMeans

METHOD_TITLES = {
    "zhang": "Zhang's test",
    "johansen": "Johansen's test",
    "pillai": "Pillai's trace",
    "wilks": "Wilks's lambda",
    "hotelling_lawley": "Hotelling and Lawley's trace",
    "roy": "Roy's largest root",
}
METHOD_SOURCES = {"zhang": "Zhang 2012", "johansen": "Johansen 1980"}


class FittedMeans(Written, Protocol):
    """What these words read of a MeansTest."""

    within: bool
    popmean: Any
    criterion_: float
    effects_: pd.DataFrame
    univariate_: pd.DataFrame | None
    pairwise_: pd.DataFrame | None
    covariate_effects_: pd.DataFrame | None
    anova_: pd.DataFrame | None
    _method_: str
    _marginal_: MarginalMeans
    _n_resamples_: int
    _has_measure_factors_: bool


def _criterion_name(method: str) -> str:
    return "Wald statistic" if method in METHOD_SOURCES else METHOD_TITLES[method]


def _differing(names: Iterable[Any], pvalues: pd.Series) -> list[tuple[str, float]]:
    """The names that differ, the clearest first."""
    found = [
        (as_typed(name), p) for name, p in zip(names, pvalues, strict=True) if p <= USUAL_LEVEL
    ]
    return sorted(found, key=lambda each: each[1])


def _features_by_effect(test: FittedMeans) -> dict[str, list[tuple[str, float]]]:
    """For each effect of the groups that was found, the features that show it."""
    if test.univariate_ is None or test.n_features_in_ == 1:
        return {}
    names = test.univariate_.index.unique("effect")
    overall = [test.pvalue_] if len(names) == 1 else test.effects_["pvalue"].reindex(names)
    return {
        name: _differing(test._features_, table["pvalue"])
        for (name, table), pvalue in zip(
            test.univariate_.groupby("effect", sort=False), overall, strict=True
        )
        if pvalue <= USUAL_LEVEL
    }


def _pairs(test: FittedMeans) -> list[tuple[str, float]] | None:
    """The pairs of one factor's groups that differ, after a rejection."""
    table, one_factor = test.pairwise_, len(test._marginal_.factors) == 1
    if table is None or len(table) == 1 or not one_factor or not test.pvalue_ <= USUAL_LEVEL:
        return None
    groups = table[["group_a", "group_b"]].to_numpy(object)
    return _differing((f"{as_typed(a)} vs {as_typed(b)}" for a, b in groups), table["pvalue"])


def _as_text(effects: pd.DataFrame) -> str:
    formats: dict[Any, Any] = dict.fromkeys(["statistic", "criterion"], format_number)
    formats |= dict.fromkeys(["df1", "df2"], format_df)
    return effects.reset_index().to_string(
        index=False, formatters=formats, float_format="{:.3g}".format, na_rep="-"
    )


def describe_effects(method: str, criterion: float, effects: pd.DataFrame) -> list[str]:
    """A summary's lines on the criterion, and on each effect or the size of the only one."""
    details = [f"Criterion:  {_criterion_name(method)}"]
    details[0] += "" if np.isnan(criterion) else f" {format_number(criterion, 4)}"
    if len(effects) > 1:
        return [*details, _as_text(effects)]
    return [*details, f"Size:       partial eta squared {effects['effect_size'].iloc[0]:.2g}"]


def _size_source(test: FittedMeans) -> str:
    if test._marginal_.alone.subjects is not None:
        return "the Wald statistic, with each cluster as one subject"
    clustered = test._sampling_ is not None and test._sampling_.n_clusters is not None
    return "Pillai's trace" + ", with each row as one subject" * clustered


def wording(test: FittedMeans) -> Wording:
    k, method = len(test.groups_), test._method_
    details = describe_effects(method, test.criterion_, test.effects_)
    if len(test.effects_) == 1:
        details[-1] += f", from {_size_source(test)}"
    if test.covariate_effects_ is not None:
        details.append(_as_text(test.covariate_effects_))
    if len(test.effects_) > 1:
        details.append(f"Size:       effect_size is partial eta squared, from {_size_source(test)}")

    def listed(found: list[tuple[str, float]]) -> str:
        text = join((f"{name} ({format_pvalue(pvalue)})" for name, pvalue in found), 6)
        return f"{text or 'no single one stands out'}, with Holm's adjustment"

    for name, found in _features_by_effect(test).items():
        subject = f"for {name}, " if len(test._marginal_.factors) > 1 else ""
        details.append(wrap(subject + listed(found), "Differ in:  "))
    if (pairs := _pairs(test)) is not None:
        details.append(wrap(listed(pairs), "Pairs:      "))
    hypothesis = f"the {k} groups have one mean vector" if k > 1 else "the measures have one mean"
    if test.popmean is not None:
        hypothesis = f"the means are {_popmean(test)}"
    title = "Hotelling's T²" if test.popmean is not None else METHOD_TITLES[method]
    return Wording(f"Test of mean vectors ({title})", hypothesis, details, statistic="F =")


def _popmean(test: FittedMeans) -> str:
    values = np.atleast_1d(test._marginal_.origin)
    return f"{values[0]:g}" if np.ptp(values) == 0 else join(f"{value:g}" for value in values)


def means_sentences(test: FittedMeans, cite: Citations) -> Iterator[str]:
    method, noun = test._method_, "repeated measure" if test.within else "variable"
    words = f"a MANOVA with {METHOD_TITLES[method]}"
    if test.popmean is not None:
        words = "Hotelling's T²"
    elif method in METHOD_SOURCES and len(test.groups_) > 1:
        words = (
            "a MANOVA that does not assume equal covariance matrices "
            f"({cite[METHOD_SOURCES[method]]})"
        )
    elif method in METHOD_SOURCES:
        words = "a MANOVA"
    sample = f"{'across' if len(test.groups_) > 1 else 'in'} {describe_groups(test)}"
    if len(factors := test._marginal_.factors) > 1:
        sample += f", the cells of {' × '.join(factors)},"
    sample += "" if test.popmean is None else f" with given values ({_popmean(test)})"
    yield (
        f"We compared the means of {describe_variables(test, noun)} {sample} by {words}, in "
        f"{cite['software']}."
    )
    yield from describe_sandwich_rows(test, cite)
    if test._n_resamples_:
        yield (
            f"The p-values of the effects were based on {test._n_resamples_:,} wild bootstrap "
            "samples."
        )
    if len(test.effects_) > 1 and len(test.groups_) > 1:
        yield "Effects compare unweighted averages of the cells' means (type III)."
    if method != "pillai":
        yield f"Each partial η² is from {_size_source(test)}."
    yield from _effects(test)
    if test.covariate_effects_ is not None:
        for name, row in _reported(test.covariate_effects_, test).dropna().iterrows():
            yield _effect(f"the covariate {_in_words(name)}", row.pvalue, _numbers(method, row, 0))
    yield from _follow_ups(test, noun.removeprefix("repeated "))


def describe_sandwich_rows(test: Written, cite: Citations) -> Iterator[str]:
    source = test._sampling_ and cite["Bell and McCaffrey 2002"]
    return describe_rows(test, f", by a bias-reduced sandwich estimator ({source})")


def _reported(table: pd.DataFrame, test: FittedMeans) -> pd.DataFrame:
    """The table less its rows on all the measures at once, where those have named factors."""
    return (
        table.drop(index=[name for name in table.index if str(name).split(":")[-1] == "within"])
        if test._has_measure_factors_
        else table
    )


def _in_words(name: Hashable) -> str:
    parts = [
        "the repeated measures" if part == "within" else part for part in as_typed(name).split(":")
    ]
    return " × ".join(parts)


def _numbers(method: str, row: pd.Series, n_resamples: int) -> str:
    floor = bool(n_resamples) and is_at_floor(row.pvalue, n_resamples)
    return (
        f"{_criterion_name(method)} = {row.criterion:,.3f}, {_f_ratio(row)}, "
        f"{paper_pvalue(row.pvalue, floor)}, partial η² = "
        f"{f'{row.effect_size:.2f}'.removeprefix('0')}"
    )


def _f_ratio(row: pd.Series) -> str:
    return f"F({format_df(row.df1)}, {format_df(row.df2)}) = {row.statistic:,.2f}"


def _effect(name: str, pvalue: float, numbers: str) -> str:
    return (
        f"There was {'an' if pvalue <= USUAL_LEVEL else 'no clear'} effect of {name} ({numbers})."
    )


def _effects(test: FittedMeans) -> Iterator[str]:
    table = _reported(test.effects_, test)
    untested = table.index[table["pvalue"].isna()]
    for name, row in table.drop(index=untested).iterrows():
        numbers = _numbers(test._method_, row, test._n_resamples_)
        if len(table) > 1:
            yield _effect(_in_words(name), row.pvalue, numbers)
        else:
            opening = "The" if row.pvalue <= USUAL_LEVEL else "There was no evidence that the"
            against = "" if test.popmean is None else " from those values"
            yield f"{opening} means differed{against} ({numbers})."
    if not len(untested):
        return
    text = (
        f"The data allowed no multivariate test of {join(map(_in_words, untested), len(untested))}"
    )
    if test.anova_ is None:
        yield f"{text}."
        return
    yield (
        f"{text}, so we used a repeated-measures ANOVA, which pools the groups' matrices, with "
        "Greenhouse and Geisser's correction."
    )
    for name, row in test.anova_.loc[untested].iterrows():
        numbers = f"{_f_ratio(row)}, corrected {paper_pvalue(row.pvalue_gg)}"
        yield _effect(_in_words(name), row.pvalue_gg, numbers)


def _follow_ups(test: FittedMeans, noun: str) -> Iterator[str]:
    def named(found: list[tuple[str, float]], noun: str) -> str:
        names = join(name for name, _ in found) if len(found) <= 8 else count(len(found), noun)
        return names or f"no single {noun}"

    several, opening = len(test._marginal_.factors) > 1, "with Holm's adjustment, the"
    clauses = [
        (f"effect of {_in_words(name)} held" if several else "means differed")
        + f" for {named(found, noun)}"
        for name, found in _features_by_effect(test).items()
    ]
    if clauses:
        yield f"In separate tests of each {noun}, {opening} {'; the '.join(clauses)}."
    if (pairs := _pairs(test)) is not None:
        yield (
            f"In separate tests of each pair, {opening} means differed for {named(pairs, 'pair')}."
        )
