"""What the paragraphs for a paper share: citations, p-values and the sample in words."""

from collections.abc import Iterable

from covhomog._utils.docstrings import REFERENCES
from covhomog._utils.words import count, join
from covhomog._version import __version__
from covhomog.base._summary import at_floor
from covhomog.base._test import BaseTest

_THREE_AUTHORS = "Cai 2013", "Murakami 2007"


class Citations:
    """Cites by a reference's key, and remembers what it cited."""

    def __init__(self) -> None:
        self.keys: set[str] = set()

    def __getitem__(self, key: str) -> str:
        if key == "software":
            return f"the Python library covhomog (version {__version__})"
        self.keys.add(key)
        authors, _, year = key.rpartition(" ")
        return f"{authors} et al., {year}" if key in _THREE_AUTHORS else f"{authors}, {year}"

    def with_references(self, sentences: Iterable[str]) -> str:
        text = " ".join(filter(None, sentences))
        references = [REFERENCES[key] for key in sorted(self.keys)]
        return "\n".join([text, "", "References", *references]) if references else text


def paper_pvalue(pvalue: float, at_floor: bool = False) -> str:
    digits = (f"{pvalue:.2g}" if at_floor else f"{pvalue:.3f}").removeprefix("0")
    return "p < .001" if pvalue < 0.001 else f"p {'≤' if at_floor else '='} {digits}"


def paper_pvalue_of(test: BaseTest) -> str:
    return paper_pvalue(test.pvalue_, at_floor(test))


def describe_groups(test: BaseTest) -> str:
    sizes = test.group_sizes_
    shown = (
        join(f"{n:,}" for n in sizes) if len(sizes) <= 6 else f"{sizes.min():,} to {sizes.max():,}"
    )
    return (
        f"{len(sizes):,} groups (n = "
        f"{f'{sizes[0]:,} each' if sizes.min() == sizes.max() else shown})"
    )


def describe_missing_values(test: BaseTest) -> str:
    if test._gaps_ is None:
        return ""
    n_missing, sizes = test._gaps_.n_missing, test.group_sizes_
    rows = count(int(sizes.sum() - test._gaps_.complete_sizes.sum()), "observation")
    return (
        f"Of the {sizes.sum() * test.n_features_in_:,} values, {n_missing:,} "
        f"{'was' if n_missing == 1 else 'were'} missing, in {rows}. We took such values to be "
        "missing at random, and used every observed one by full-information maximum likelihood."
    )
