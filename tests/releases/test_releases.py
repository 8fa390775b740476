"""A program written against a release keeps working, and keeps its numbers.

Each JSON file here was written by record.py under the release that it is named for. Never edit one.
"""

import copy
import json
from contextlib import suppress
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import pytest
from releases.record import evaluate, parameters, results

import covhomog

RECORDS = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}
# docs/upgrading.md says that only release 0.4.0 gives these exactly.
for name in ("HomogeneityTest", "CorrelationTest"):
    del RECORDS["0.4.0-defaults"]["results"][f"{name}(random_state=0).fit(*very_large)"]
SIGNATURES, RESULTS = (
    [(version, key) for version in sorted(RECORDS) for key in RECORDS[version][section]]
    for section in ("signatures", "results")
)
# The defaults of 0.1.0 that docs/upgrading.md lists, and what to type for the earlier result.
UPGRADES = {
    "HomogeneityTest(n_resamples": "HomogeneityTest(method='wald', n_resamples",
    "HighDimensionalTest(n_resamples": "HighDimensionalTest(method='combined', n_resamples",
}
# And those of 0.2.0.
LATER_UPGRADES = {
    "HighDimensionalTest(n_resamples": "HighDimensionalTest(method='combined+scale', n_resamples"
}
# And that of 0.2.0 to 0.4.0, which permuted in all the recorded calls.
COMBINED_UPGRADE = (
    "HomogeneityTest(n_resamples",
    "HomogeneityTest(method='combined', calibration='permutation', n_resamples",
)
# And those of 0.4.0, with the default resamples.
UPGRADES_AT_DEFAULTS = {
    f"{name}(random_state": f"{name}({options}, random_state"
    for name, options in {
        "HomogeneityTest": "method='combined', calibration='permutation'",
        "CorrelationTest": "calibration='permutation'",
        "EquivalenceTest": "calibration='f'",
        "SlopesTest": "calibration='bootstrap'",
    }.items()
}

NEW_DEFAULTS = {"HighDimensionalTest": ["method", "KEYWORD_ONLY", "'combined'"]}
# The report's verdict and pairs follow the default test.
FOLLOW_THE_DEFAULT = {"pvalue", "tests", "pairwise"}
# docs/upgrading.md lists these as corrected results.
CORRECTED, CORRECTED_IN_FIRST = {"variance_ratio_by_chance"}, {"manova_size"}
CORRECTED_FOR_PAIRS = "effects_ effect_size", "features_table_ effect_size"
# Sentences may be reworded.
PROSE = {"notes_", "notes", "note", "recommendation", "disagreement", "next_steps"}


def differences(old, new, path=""):
    """Where `new` lacks or changes something of `old`. It may add keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key not in new:
                yield f"{path}{key} is gone"
            elif key not in PROSE:
                yield from differences(old[key], new[key], f"{path}{key} ")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from differences(*pair, path)
    elif new != (pytest.approx(old, rel=1e-6, abs=1e-300) if isinstance(old, float) else old):
        yield f"{path}was {old}, and is {new}"


# A report's resampled values: each one's place in the record, and the resamples behind it.
RESAMPLED = [
    (["manova_size"], 10_000),
    *((["manova_size_interval", end], 10_000) for end in (1, 2)),
    (["tests", "pvalue", 3], 99),
    *(([table, "raw_pvalue", row], 199) for table in ("pairwise", "by_group") for row in (1, 2, 3)),
]


def within_monte_carlo_error(old, new):
    """The old report, with the new value wherever that is within three standard errors."""
    old = copy.deepcopy(old)
    for (*path, last), n_resamples in RESAMPLED:
        with suppress(KeyError):  # an early release lacks some
            before, after = (reduce(getitem, path, record) for record in (old, new))
            mean = (before[last] + after[last]) / 2
            if (before[last] - after[last]) ** 2 <= 9 * 2 * mean * (1 - mean) / n_resamples:
                before[last] = after[last]
    return old


@pytest.mark.parametrize(("version", "name"), SIGNATURES)
def test_every_released_call_still_binds(version, name):
    assert name.partition(".")[0] in covhomog.__all__
    old = RECORDS[version]["signatures"][name]
    if not old:
        return
    new = parameters(reduce(getattr, name.split("."), covhomog))
    assert [each for each in old if each not in [*new, NEW_DEFAULTS.get(name)]] == []
    assert {each[0] for each in old} <= {each[0] for each in new}
    positional = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    required = [each for each in new if each[2] is None and each not in old]
    assert required == []


@cache
def todays(call):
    return results(evaluate(call))


def with_the_earlier_verdict(old, new, call):
    """The old report with today's verdict, once docs/upgrading.md's call has given the old one."""
    named = "test=HomogeneityTest(method='combined', calibration='permutation'), random_state"
    earlier, old = todays(call.replace("random_state", named)), copy.deepcopy(old)
    assert earlier["pvalue"] == pytest.approx(old["pvalue"], rel=1e-6)
    for column in ("statistic", "pvalue", "calibration"):
        assert not list(differences(old["tests"][column][1], earlier["tests"][column][1]))
        old["tests"][column][1] = new["tests"][column][1]
    return old | {"pvalue": new["pvalue"]}


@pytest.mark.parametrize(("version", "call"), [each for each in RESULTS if each[0] >= "0.5.0"])
def test_every_result_since_the_studentized_default_is_kept(version, call):
    old, new = RECORDS[version]["results"][call], todays(call)
    if call.startswith("check_homogeneity"):
        old = within_monte_carlo_error(old, new)
    assert list(differences(old, new)) == []


@pytest.mark.parametrize(("version", "call"), [each for each in RESULTS if each[0] < "0.5.0"])
def test_every_earlier_result_is_kept_or_has_its_upgrade(version, call):
    old, first = RECORDS[version]["results"][call], version == "0.1.0"
    for before, after in UPGRADES.items() if first else ():
        call = call.replace(before, after)
    for before, after in LATER_UPGRADES.items() if version == "0.2.0" else ():
        call = call.replace(before, after)
    for before, after in UPGRADES_AT_DEFAULTS.items() if version == "0.4.0-defaults" else ():
        call = call.replace(before, after)
    new = todays(call.replace(*COMBINED_UPGRADE))
    if first and call.startswith("check_homogeneity"):
        assert all(
            list(new[table])[: len(old[table])] == list(old[table])
            for table in ("tests", "pairwise")
        )
        old = {name: old[name] for name in old.keys() - FOLLOW_THE_DEFAULT - CORRECTED_IN_FIRST}
    elif call.startswith("check_homogeneity"):
        old = with_the_earlier_verdict(old, new, call)
    if call.startswith("check_homogeneity"):
        old = within_monte_carlo_error({name: old[name] for name in old.keys() - CORRECTED}, new)
    found = differences(old, new)
    if call.startswith("MeansTest") and "clusters=paired" in call:
        found = (each for each in found if not each.startswith(CORRECTED_FOR_PAIRS))
    assert list(found) == []


def test_a_changed_or_lost_result_is_seen():
    old = {"pvalue_": 0.5, "table_": {"a": [[1], 2.0]}, "m_": 1}
    new = {"pvalue_": 0.501, "table_": {"a": [[1], 3.0], "b": []}}
    assert len(list(differences(old, new))) == 3
