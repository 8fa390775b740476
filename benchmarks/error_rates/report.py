"""How often a report's conclusion is wrong or turns on the seed, and how good its parts are."""

from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from benchmarks.common.parts import Part, at_least, at_most
from benchmarks.common.pillai import pillai_pvalue
from benchmarks.common.populations import BANK, draw
from benchmarks.common.real_tables import has_tables, real_tables
from benchmarks.common.simulation import designs, grid, named, outcomes, rates, shares, simulated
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
from covhomog.report._finding.attempts import ReportContext
from covhomog.report._finding.by_group import by_group_table
from covhomog.report._finding.manova import measure_manova, pillai_size
from covhomog.report._finding.ratio import measure_ratio
from covhomog.report._finding.robust import QUICK_TOL


def conclusions(rng, repeats, setting, sizes, change=None):
    last, found = change and BANK[change](4), []
    for _ in range(repeats):
        report = check_homogeneity(*draw(rng, setting, sizes, 4, last), random_state=rng)
        found.append(report.conclusion)
    rates = {name: found.count(name) / repeats for name in ("differ", "trivial", "mixed")}
    return {**rates, "any of them": sum(rates.values())}


def seeds(rng, repeats, setting, sizes, change):
    """How often two seeds give two conclusions, though neither report is called borderline."""
    results = []
    for _ in range(repeats):
        sample = draw(rng, setting, sizes, 2, change and BANK[change](2))
        first, second = (check_homogeneity(*sample, random_state=rng) for _ in range(2))
        borderline = first._evidence.borderline or second._evidence.borderline
        results.append([borderline, first.conclusion != second.conclusion and not borderline])
    return shares(["borderline", "changed"], results)


def odd_group(rng, repeats, setting, k, factor):
    """How often by_group names the last of k groups of 20 rows, and how often any other."""
    found = []
    for _ in range(repeats):
        X, y = draw(rng, setting, (20,) * k, 2, factor * np.eye(2))
        overall = HomogeneityTest(n_resamples=199, random_state=rng).fit(X, y).pvalue_
        work = ReportContext(read_rows(resolve_roles(X, y), "raise").data, 0.05, rng, Notes())
        flagged = by_group_table(work, overall, None).pvalue.to_numpy() <= 0.05
        found.append([flagged[-1], flagged[:-1].any(), overall <= 0.05])
    return shares(["the last", "any other", "the overall test"], found)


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


def safety(rng, repeats, setting, sizes, p, factor):
    truth = np.mean(
        [
            pillai_pvalue(*scaled(rng, setting, sizes, p, factor)) <= 0.05
            for _ in range(50 * repeats)
        ]
    )
    reports = [
        check_homogeneity(
            *scaled(rng, setting, sizes, p, factor), purpose="manova", random_state=rng
        )
        for _ in range(repeats)
    ]
    found = [report.manova_safe for report in reports]
    low, high = np.array([report.manova_size_interval for report in reports]).T
    verdicts = {"safe": found.count(True) / repeats, "unsafe": found.count(False) / repeats}
    return {
        "true size": truth,
        **verdicts,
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
    found, y = [], np.repeat(np.arange(4), 60)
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
        found.append(cause.kind if cause else "none" if report.rejected else "no difference")
    return {kind: found.count(kind) / repeats for kind in [*CAUSES, "no difference"]}


CAUSES = "log", "sqrt", "group", "feature", "none"


def on_real_tables(quick):
    """What the report says of each real table of 40 to 5,000 rows."""
    rows = []
    for name, frame, key in islice(
        real_tables(40, 5000) if has_tables() else [], 2 if quick else None
    ):
        report = check_homogeneity(frame, key, random_state=0)
        cause = report._evidence.causes.likeliest
        lines = len(str(report).splitlines())
        rows.append([name, report.conclusion, report.manova_safe, cause and cause.kind, lines])
    return pd.DataFrame(rows, columns=["table", "conclusion", "manova_safe", "cause", "lines"])


def quick_search(rng, repeats, setting, change):
    samples = [draw(rng, setting, (50, 50), 4, change and BANK[change](4)) for _ in range(repeats)]
    scatters = {"full": TBiweightS(), "quick": TBiweightS(n_starts=0, tol=QUICK_TOL)}
    tests = {name: RobustLRTest(scatter=each, n_resamples=19) for name, each in scatters.items()}
    return {name: rates(outcomes(test, samples, rng))["rejected"] for name, test in tests.items()}


SHAPES = [((20,) * 6, 20), ((8, 8, 8), 4), ((40, 20, 10), 5), ((100, 20), 10)]
CHANGES = ["none", "3 times", "a third", "variance 3", "all correlations 0.35"]
TAILS = ["normal", "t5", "lognormal", "contaminated", "five-point"]
OTHERS = ["exponential", "five-point", "contaminated", "one group t5", "one group outliers"]
HIDDEN = {"change": ["0.6 times", "variance 3"]}
once = partial(simulated, quick_repeats=1)
PARTS = {
    "manova_size": once(
        manova,
        100,
        [
            {**cell, "change": change}
            for cell in designs(SHAPES, setting=["normal"])
            for change in CHANGES
        ]
        + [{**cell, "change": "none"} for cell in designs(SHAPES, setting=["t5"])],
        at_most(1.2, "ratio", "truth > 0.001", is_rate=False),
        at_least(0.8, "ratio", is_rate=False),
    ),
    "manova_safe": once(
        safety,
        200,
        named(["setting", "sizes", "p", "factor"], SAFETY_DESIGNS),
        at_most(0.06, "safe", "`true size` > 0.095"),
        at_most(0.02, "unsafe", "`true size` < 0.065"),
    ),
    "chance": once(
        chance,
        200,
        grid(setting=TAILS, sizes=[(150, 50), (20, 20, 20)], p=[4])
        + grid(setting=TAILS, sizes=[(10, 10)], p=[30]),
        at_least(0.47, "above"),
        at_most(0.67, "above"),
    ),
    "lda": once(
        pooling,
        100,
        grid(setting=["normal"], sizes=[(100, 100), (320, 80)], factor=[1, 4, 1 / 4]),
        at_most(0.01, "safe", "factor != 1"),
        at_least(0.88, "costly", "factor != 1"),
        at_most(0.03, "costly", "factor == 1"),
    ),
    "causes": once(
        causes,
        100,
        grid(truth=CAUSES),
        *(at_least(0.95, cause, f"truth == '{cause}'") for cause in CAUSES),
    ),
    "real_tables": Part(on_real_tables),
    "robust": once(
        quick_search,
        300,
        grid(
            setting=["normal", "contaminated"],
            change=[None, "1.7 times", "0.6 times", "correlation 0.95"],
        ),
        at_least("full", "quick", "change.notna()"),
    ),
    "conclusions": once(
        conclusions,
        400,
        grid(
            setting=["normal", "t5", *OTHERS[:3], "sparse counts"], sizes=[(20, 20, 20), (100, 20)]
        )
        + grid(setting=["contaminated"], sizes=[(50, 50)], **HIDDEN),
        at_most(0.12, "any of them", "change.isna()"),
        at_least(0.41, "any of them", "change.notna()"),
    ),
    "seeds": once(
        seeds,
        100,
        grid(setting=["normal", "t5"], sizes=[(60, 60)], change=[None, "1.7 times"])
        + grid(setting=["contaminated"], sizes=[(60, 60)], **HIDDEN),
        at_most(0.02, "changed"),
    ),
    "odd_group": once(
        odd_group,
        200,
        grid(setting=["normal", "t5"], k=[34], factor=[1, 5, 1 / 5])
        + grid(setting=["normal", "t5"], k=[6], factor=[1, 3, 1 / 3])
        + grid(setting=OTHERS, k=[6, 34], factor=[1]),
        at_most(0.095, "any other"),
        # Not met for a third of the matrix among six groups, so no run is stored. With 1,000
        # samples that group is named in 0.69, and the overall test rejects in only 0.71.
        at_least(0.76, "the last", "setting == 'normal' and factor != 1"),
    ),
}
