"""How often a report's conclusion is wrong or turns on the seed, and how good its parts are.

The conclusions have 400 samples, manova_size 100, and the robust test 300. The seeds have 100
samples, each reported twice, and the odd group 200.
"""

import numpy as np
from populations import BANK, draw
from simulation import grid, options, outcomes, rates, show, simulate

from covhomog import HomogeneityTest, RobustLRTest, TBiweightS, check_homogeneity
from covhomog._core.resampling import Resampler
from covhomog._reading.roles import resolve_roles
from covhomog._reading.rows import read_rows
from covhomog._utils.notes import Notes
from covhomog.report._attempts import ReportContext
from covhomog.report._manova import measure_manova, pillai_size
from covhomog.report._pairs import by_group_table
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


def quick_search(rng, repeats, setting, change):
    samples = [draw(rng, setting, (50, 50), 4, change and BANK[change](4)) for _ in range(repeats)]
    scatters = {"full": TBiweightS(), "quick": TBiweightS(n_starts=0, tol=QUICK_TOL)}
    tests = {name: RobustLRTest(scatter=each, n_resamples=19) for name, each in scatters.items()}
    return {name: rates(outcomes(test, samples, rng))["rejected"] for name, test in tests.items()}


if __name__ == "__main__":
    arguments = options(__doc__, ["manova", "robust", "mixed", "seeds", "groups"])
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
