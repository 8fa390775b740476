"""How often a report's conclusion is wrong or turns on the seed, and how good its parts are.

The conclusions have 400 samples, manova_size 100, and the robust test 300. The seeds have 100
samples, each reported twice, and the odd group 200. manova_safe has 200, beside 10,000 MANOVAs for
its true size. The ratio by chance has 200, lda_loss 100 and the causes 100.
"""

import warnings
from itertools import islice

import numpy as np
import pandas as pd
from populations import BANK, draw
from real_tables import has_tables, real_tables
from scipy import special
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import (
    HomogeneityTest,
    RegularizedDiscriminantAnalysis,
    RobustLRTest,
    TBiweightS,
    check_homogeneity,
)
from covhomog._core.resampling import Resampler
from covhomog._reading.roles import resolve_roles
from covhomog._reading.rows import read_rows
from covhomog._utils.notes import Notes
from covhomog.report._attempts import ReportContext
from covhomog.report._manova import measure_manova, pillai_size
from covhomog.report._pairs import by_group_table
from covhomog.report._ratio import measure_ratio
from covhomog.report._robust import QUICK_TOL


def conclusions(rng, repeats, setting, sizes, change=None):
    last, found = change and BANK[change](4), []
    for _ in range(repeats):
        report = check_homogeneity(*draw(rng, setting, sizes, 4, last), random_state=rng)
        found.append(report.conclusion)
    shares = {name: found.count(name) / repeats for name in ("differ", "trivial", "mixed")}
    return {**shares, "any of them": sum(shares.values())}


def seeds(rng, repeats, setting, sizes, change):
    """How often two seeds give two conclusions, though neither report is called borderline."""
    results = []
    for _ in range(repeats):
        sample = draw(rng, setting, sizes, 2, change and BANK[change](2))
        first, second = (check_homogeneity(*sample, random_state=rng) for _ in range(2))
        borderline = first._evidence.borderline or second._evidence.borderline
        results.append([borderline, first.conclusion != second.conclusion and not borderline])
    return dict(zip(["borderline", "changed"], np.mean(results, axis=0), strict=True))


def odd_group(rng, repeats, setting, k, factor):
    """How often by_group names the last of k groups of 20 rows, and how often any other."""
    named = []
    for _ in range(repeats):
        X, y = draw(rng, setting, (20,) * k, 2, factor * np.eye(2))
        overall = HomogeneityTest(n_resamples=199, random_state=rng).fit(X, y).pvalue_
        work = ReportContext(read_rows(resolve_roles(X, y), "raise").data, 0.05, rng, Notes())
        flagged = by_group_table(work, overall, None).pvalue.to_numpy() <= 0.05
        named.append([flagged[-1], flagged[:-1].any(), overall <= 0.05])
    return dict(
        zip(["the last", "any other", "the overall test"], np.mean(named, axis=0), strict=True)
    )


def manova(rng, repeats, setting, sizes, p, change):
    last = {"none": np.eye(p), "3 times": 3 * np.eye(p), "a third": np.eye(p) / 3}.get(change)
    last = BANK[change](p) if last is None else last
    matrices = np.array([np.eye(p)] * (len(sizes) - 1) + [last])
    truth = pillai_size(matrices, np.array(sizes), 0.05, Resampler(40 * repeats + 9000, rng))
    samples = (
        read_rows(resolve_roles(*draw(rng, setting, sizes, p, last)), "raise").data
        for _ in range(repeats)
    )
    mean = np.mean([measure_manova(data, 0.05, rng, Notes()) for data in samples])
    return {"truth": truth, "mean": mean, "ratio": mean / truth}


def scaled(rng, setting, sizes, p, factor):
    """Groups with the mean 0, of which the last has `factor` times the others' matrix."""
    X, y = draw(rng, setting, sizes, p)
    mean = {"exponential": 1, "lognormal": np.exp(1 / 8), "five-point": 2.8}.get(setting, 0)
    return (X - mean) * np.where(y == y[-1], np.sqrt(factor), 1)[:, None], y


def pillai_rejects(X, y):
    (n, p), k = X.shape, y.max() + 1
    within = X - np.array([X[y == g].mean(axis=0) for g in range(k)])[y]
    total, s = X - X.mean(axis=0), min(p, k - 1)
    trace = p - np.trace(np.linalg.solve(total.T @ total, within.T @ within))
    df1, df2 = p * (k - 1), s * (n - k - p + s)
    return special.fdtrc(df1, df2, df2 / df1 * trace / (s - trace)) <= 0.05


def safety(rng, repeats, setting, sizes, p, factor):
    truth = np.mean(
        [pillai_rejects(*scaled(rng, setting, sizes, p, factor)) for _ in range(50 * repeats)]
    )
    reports = [
        check_homogeneity(
            *scaled(rng, setting, sizes, p, factor), purpose="manova", random_state=rng
        )
        for _ in range(repeats)
    ]
    found = [report.manova_safe for report in reports]
    low, high = np.array([report.manova_size_interval for report in reports]).T
    shares = {"safe": found.count(True) / repeats, "unsafe": found.count(False) / repeats}
    return {
        "true size": truth,
        **shares,
        "low above": np.mean(low > truth),
        "high below": np.mean(high < truth),
        "median high": np.median(high),
    }


SAFETY_DESIGNS = [
    ("normal", (100, 20), 4, 1.35),
    ("t5", (100, 20), 4, 1.35),
    ("normal", (100, 20), 4, 2),
    ("normal", (15, 15), 10, 9),
    ("normal", (20, 20), 10, 9),
    ("exponential", (30, 30), 4, 16),
    ("exponential", (20, 20, 20), 4, 6),
    ("exponential", (60, 60), 4, 16),
    ("normal", (30, 30), 4, 4),
    ("normal", (30,) * 5, 10, 1),
    ("normal", (400, 200), 4, 1.1),
    ("t5", (50, 50, 50), 4, 1),
    ("exponential", (30, 30), 4, 1),
    ("exponential", (150, 150), 4, 2),
    ("normal", (100, 20), 4, 1),
    ("normal", (100, 20), 4, 0.5),
]


def chance(rng, repeats, setting, sizes, p):
    """How often equal groups' largest ratio is above its median by chance."""
    samples = (
        read_rows(resolve_roles(*draw(rng, setting, sizes, p)), "raise") for _ in range(repeats)
    )
    found = (measure_ratio(sample.data, rng) for sample in samples)
    return {"above": np.mean([each.ratios[0] > each.median_by_chance for each in found])}


def pooling(rng, repeats, setting, sizes, factor):
    """lda_loss and its answer, against the classifiers' accuracy on ten times as many rows."""

    def sample(times):
        X, y = scaled(rng, setting, tuple(times * n for n in sizes), 4, factor)
        return X + y[:, None], y

    results = []
    for _ in range(repeats):
        train, held = sample(1), sample(10)
        report = check_homogeneity(*train, purpose="lda", random_state=rng)
        settings = {"pooling": 1}, {}, {"pooling": 0, "shrinkage": 0}
        models = (RegularizedDiscriminantAnalysis(**each).fit(*train) for each in settings)
        pooled, *others = (model.score(*held) for model in models)
        truth = max(others) - pooled
        results.append([truth, report.lda_loss, *report.lda_loss_interval])
    truths, losses, low, high = np.array(results).T
    return {
        "truth": truths.mean(),
        "lda_loss": losses.mean(),
        "low above": np.mean(low > truths.mean()),
        "high below": np.mean(high < truths.mean()),
        "safe": np.mean(high <= 0.02),
        "costly": np.mean((low > 0) & (high > 0.02)),
    }


def causes(rng, repeats, truth):
    """The cause that is named for a difference, in four groups of 60 rows and four features."""
    named, y = [], np.repeat(np.arange(4), 60)
    for _ in range(repeats):
        X = rng.normal(size=(240, 4))
        X = {
            "log": np.exp(X / 4 + y[:, None] / 3),
            "sqrt": rng.poisson(4 * 2.0 ** y[:, None], X.shape),
            "group": X * np.where(y == 1, 2, 1)[:, None],
            "feature": X * 1.5 ** np.outer(y, [1, 0, 0, 0]),
            "none": X * 1.2 ** y[:, None],
        }[truth]
        report = check_homogeneity(X, y, random_state=rng)
        cause = report._evidence.causes.likeliest
        named.append(cause.kind if cause else "none" if report.rejected else "no difference")
    return {kind: named.count(kind) / repeats for kind in [*CAUSES, "no difference"]}


CAUSES = "log", "sqrt", "group", "feature", "none"


def on_real_tables(quick):
    """What the report says of each real table of 40 to 5,000 rows."""
    rows = []
    for _, frame, key in islice(real_tables(40, 5000), 2 if quick else None):
        with warnings.catch_warnings(action="ignore"):
            report = check_homogeneity(frame, key, random_state=0)
        cause = report._evidence.causes.likeliest
        lines = len(str(report).splitlines())
        rows.append([report.conclusion, str(report.manova_safe), cause and cause.kind, lines])
    table = pd.DataFrame(rows, columns=["conclusion", "manova_safe", "cause", "lines"])
    show("Real tables", pd.crosstab(table.conclusion, table.manova_safe, margins=True))
    show("Their causes", table.cause.value_counts().to_frame())
    print(f"Lines: median {table.lines.median():g}, and {sum(table.lines > 25)} over 25")


def quick_search(rng, repeats, setting, change):
    samples = [draw(rng, setting, (50, 50), 4, change and BANK[change](4)) for _ in range(repeats)]
    scatters = {"full": TBiweightS(), "quick": TBiweightS(n_starts=0, tol=QUICK_TOL)}
    tests = {name: RobustLRTest(scatter=each, n_resamples=19) for name, each in scatters.items()}
    return {name: rates(outcomes(test, samples, rng))["rejected"] for name, test in tests.items()}


if __name__ == "__main__":
    arguments = options(
        __doc__,
        [
            "manova",
            "safe",
            "chance",
            "lda",
            "causes",
            "tables",
            "robust",
            "mixed",
            "seeds",
            "groups",
        ],
    )
    if "manova" in arguments.only:
        shapes = [((20,) * 6, 20), ((8, 8, 8), 4), ((40, 20, 10), 5), ((100, 20), 10)]
        changes = ["none", "3 times", "a third", "variance 3", "all correlations 0.35"]
        cells = [
            {"setting": "normal", "sizes": n, "p": p, "change": c}
            for n, p in shapes
            for c in changes
        ]
        cells += [{"setting": "t5", "sizes": n, "p": p, "change": "none"} for n, p in shapes]
        show("manova_size", simulate(manova, 1 if arguments.quick else 100, cells), False)
    if "safe" in arguments.only:
        cells = [
            dict(zip(["setting", "sizes", "p", "factor"], each, strict=True))
            for each in SAFETY_DESIGNS
        ]
        show("manova_safe", simulate(safety, 1 if arguments.quick else 200, cells), False)
    if "chance" in arguments.only:
        settings = ["normal", "t5", "lognormal", "contaminated", "five-point"]
        cells = grid(setting=settings, sizes=[(150, 50), (20, 20, 20)], p=[4])
        cells += grid(setting=settings, sizes=[(10, 10)], p=[30])
        show("The ratio by chance", simulate(chance, 1 if arguments.quick else 200, cells), False)
    if "lda" in arguments.only:
        cells = grid(setting=["normal"], sizes=[(100, 100), (320, 80)], factor=[1, 4, 1 / 4])
        show("lda_loss", simulate(pooling, 1 if arguments.quick else 100, cells), False)
    if "causes" in arguments.only:
        show(
            "The cause", simulate(causes, 1 if arguments.quick else 100, grid(truth=CAUSES)), False
        )
    if "tables" in arguments.only and has_tables():
        on_real_tables(arguments.quick)
    if "robust" in arguments.only:
        changes = [None, "1.7 times", "0.6 times", "correlation 0.95"]
        cells = grid(setting=["normal", "contaminated"], change=changes)
        show("The robust test", simulate(quick_search, 1 if arguments.quick else 300, cells), False)
    if "mixed" in arguments.only:
        settings = ["normal", "t5", "exponential", "five-point", "contaminated", "sparse counts"]
        cells = grid(setting=settings, sizes=[(20, 20, 20), (100, 20)])
        cells += grid(
            setting=["contaminated"], sizes=[(50, 50)], change=["0.6 times", "variance 3"]
        )
        show("Conclusions", simulate(conclusions, 1 if arguments.quick else 400, cells), False)
    if "seeds" in arguments.only:
        cells = grid(setting=["normal", "t5"], sizes=[(60, 60)], change=[None, "1.7 times"])
        cells += grid(
            setting=["contaminated"], sizes=[(60, 60)], change=["0.6 times", "variance 3"]
        )
        show("Two seeds", simulate(seeds, 1 if arguments.quick else 100, cells), False)
    if "groups" in arguments.only:
        cells = grid(setting=["normal", "t5"], k=[34], factor=[1, 5, 1 / 5])
        cells += grid(setting=["normal", "t5"], k=[6], factor=[1, 3, 1 / 3])
        others = ["exponential", "five-point", "contaminated", "one group t5", "one group outliers"]
        cells += grid(setting=others, k=[6, 34], factor=[1])
        show("The odd group", simulate(odd_group, 1 if arguments.quick else 200, cells), False)
