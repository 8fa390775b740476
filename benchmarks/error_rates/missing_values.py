"""Level and power with nan_policy="fiml", and the warning under "omit".

There are four visits with unit variance, and visits i and j correlate 0.7^|i - j|. "By chance"
blanks 15 % of the cells. Under drop-out, 85 % of those who score over 0.8 leave before the next
visit: in the first group, while 7 % of the others leave at random each time, or in all groups.
"""

import warnings

import numpy as np
import pandas as pd

import covhomog as ch
from benchmarks.common import populations
from benchmarks.common.parts import at_least, at_most
from benchmarks.common.simulation import grid, outcomes, rates, shares, simulated
from covhomog._reading.roles import ColumnArguments
from covhomog.base._course import read_for

LAWS = ["normal", "t5", "exponential", "five-point"]
OF_NORMAL_SCORES = {
    "five-point": lambda z: (np.digitize(z, [-1.5, -0.5, 0.5, 1.5]) - 2) / 1.009,
    "skewed five-point": lambda z: (np.digitize(z, [-2, -1.3, -0.5, 0.4]) - 2.917) / 1.033,
    "lognormal": lambda z: (np.exp(z / 2) - 1.133) / 0.604,
}
MECHANISMS = ["by chance", "one group", "all groups"]
DESIGNS = [(30, 30), (100, 100), (100, 30, 30), (30, 50, 80, 120)]
TESTS = {"matrices": ch.HomogeneityTest, "means": ch.MeansTest}


def visits(rng, law, n, p=4):
    """Complete rows. Those made from normal scores have regressions that are not linear."""
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(p), range(p))))
    if law in OF_NORMAL_SCORES:
        return OF_NORMAL_SCORES[law](visits(rng, "normal", n, p))
    rows = getattr(populations, law)(rng, n, p)
    return (rows - (law == "exponential")) @ root.T


def blank(rng, X, groups, mechanism):
    if mechanism == "by chance":
        return np.where(rng.random(X.shape) < 0.15, np.nan, X)
    selective = (groups == 0) | (mechanism == "all groups")
    chances = np.where(selective[:, None], 0.85 * (X[:, :-1] > 0.8), 0.07)
    gone = np.logical_or.accumulate(rng.random(chances.shape) < chances, axis=1)
    return np.column_stack([X[:, 0], np.where(gone, np.nan, X[:, 1:])])


def samples(rng, repeats, law, mechanism, sizes, ratio=1, shift=0, p=4):
    """The last group's matrix is `ratio` times the others', and its means are moved by `shift`."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    for _ in range(repeats):
        X = visits(rng, law, len(groups), p)
        X[groups == groups[-1]] = X[groups == groups[-1]] * np.sqrt(ratio) + shift
        yield blank(rng, X, groups, mechanism), groups


def rejections(rng, repeats, test, policy="fiml", n_resamples=99, **design):
    estimator = TESTS[test](nan_policy=policy, n_resamples=n_resamples)
    return rates(outcomes(estimator, samples(rng, repeats, **design), rng, quick=True))


def approximate(rng, repeats, **design):
    found = []
    for X, groups in samples(rng, repeats, **design):
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                test = ch.MeansTest(nan_policy="fiml", calibration="f").fit(X, groups)
        except ValueError:
            continue
        tables = test.features_table_, test.pairwise_, test.differences_
        pvalues = [test.pvalue_, 1 if warned else test.pvalue_, *(t.pvalue.min() for t in tables)]
        found.append(np.array(pvalues) <= 0.05)
    return shares(["f", "silent", "features", "pairs", "differences"], found)


def warned_of_dropout(rng, repeats, form, **design):
    found = []
    for X, groups in samples(rng, repeats, **design):
        table, keys, clusters = pd.DataFrame(X).assign(arm=groups), ["arm"], None
        if form == "long":
            table = table.reset_index(names="patient").melt(["patient", "arm"], var_name="visit")
            table, keys, clusters = table.dropna(), ["arm", "visit"], "patient"
        arguments = ColumnArguments(clusters=clusters)
        log = read_for(ch.MeansTest(nan_policy="omit"), table, keys, arguments)[1]
        found.append(any(note.code == "dropout" and note.is_caveat for note in log.notes))
    return {"warned": np.mean(found)}


def bias(rng, repeats, law):
    """What drop-out from one group adds to each statistic, for each 1,000 rows."""
    X, groups = next(samples(rng, 1, law, "one group", (repeats, repeats)))
    matrices = ch.HomogeneityTest(nan_policy="fiml", n_resamples=1).fit(X, groups)
    means = ch.MeansTest(nan_policy="fiml", calibration="f").fit(X, groups)
    statistics = {"likelihood ratio": matrices.parts_.statistic.sum(), "W": means.criterion_}
    return {name: 500 / repeats * value for name, value in statistics.items()}


NOT_NORMAL = ["t5", *OF_NORMAL_SCORES]
UNEQUAL = grid(
    test=["means"], mechanism=["one group"], sizes=[(30, 80), (80, 30)], law=LAWS, ratio=[3]
)
BY_CHANCE = {"policy": ["fiml", "omit"], "mechanism": ["by chance"], "n_resamples": [199]}
UNBALANCED = {"mechanism": MECHANISMS[:2], "sizes": [(100, 30)]}
FORMS = {"form": ["wide", "long"], "law": LAWS}
PARTS = {
    "matrices_level": simulated(
        rejections,
        600,
        grid(test=["matrices"], mechanism=MECHANISMS, sizes=DESIGNS, law=LAWS),
        at_most(0.068, "rejected", "law != 'exponential'"),
        at_most(0.078, "rejected"),
    ),
    "means_level": simulated(
        rejections,
        600,
        grid(test=["means"], mechanism=MECHANISMS, sizes=DESIGNS, law=LAWS) + UNEQUAL,
        at_most(0.068, "rejected", "law != 'exponential'"),
        at_most(0.11, "rejected"),
    ),
    "not_normal": simulated(
        rejections,
        250,
        grid(
            test=TESTS,
            mechanism=["one group"],
            sizes=[(100, 100), (300, 300), (1000, 1000)],
            law=NOT_NORMAL,
        ),
        at_most(0.032, "silent", "rejected > 0.1"),
    ),
    "bias": simulated(bias, 200_000, grid(law=NOT_NORMAL), quick_repeats=500),
    "approximations": simulated(
        approximate,
        400,
        grid(mechanism=MECHANISMS, sizes=DESIGNS, law=LAWS),
        *(at_most(0.087, name) for name in ("f", "features", "pairs", "differences")),
    ),
    "power": simulated(
        rejections,
        1000,
        grid(test=["matrices"], sizes=[(60, 60)], ratio=[1.7], law=LAWS[:2], **BY_CHANCE)
        + grid(test=["means"], sizes=[(50, 50)], shift=[0.5], law=LAWS[:1], **BY_CHANCE),
        at_least(0.9, "rejected", "policy == 'fiml' and test == 'matrices' and law == 'normal'"),
        at_least(0.49, "rejected", "policy == 'fiml'"),
    ),
    "unbalanced_power": simulated(
        rejections,
        300,
        grid(test=["matrices"], **UNBALANCED, ratio=[1.7, 1 / 1.7], law=LAWS)
        + grid(test=["means"], **UNBALANCED, shift=[0.5, -0.5], law=LAWS),
        at_least(0.29, "rejected"),
        at_least(0.52, "rejected", "test == 'means' or law == 'normal'"),
    ),
    "omitted": simulated(
        rejections,
        300,
        grid(test=TESTS, policy=["omit"], mechanism=["one group"], sizes=[(100, 100)], law=LAWS),
    ),
    "warning_level": simulated(
        warned_of_dropout,
        1000,
        grid(mechanism=["by chance"], sizes=[(100, 100)], **FORMS),
        at_most(0.008, "warned"),
    ),
    "warning_power": simulated(
        warned_of_dropout,
        300,
        grid(mechanism=["one group"], sizes=DESIGNS[:2], **FORMS),
        at_least(0.99, "warned", "sizes == '2 x 100'"),
        at_least(0.23, "warned"),
    ),
}
