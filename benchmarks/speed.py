"""Speed and memory, as ratios to peers in the same run.

The peers come with the bench extra, and some with R. One that is not installed is left out.
"""

import importlib
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import r_peers
from real_tables import diamonds, has_tables, real_tables
from released import has_release, today_and_release
from simulation import options
from sklearn.covariance import MinCovDet
from sklearn.datasets import load_iris, load_wine

import covhomog as ch

rng = np.random.default_rng(0)


@cache
def installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, so the comparisons with it are left out.")
        return None


def race(repeats: int, *functions: Callable[[], object]) -> np.ndarray:
    """Median seconds. The functions take turns, so a busy machine slows them alike."""
    times = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index]()
        times[repeat, index] = time.perf_counter() - start
    return np.median(times, axis=0)


def report(work: str, ours: float, peer: float, name: str, most: float) -> None:
    verdict = "met" if ours / peer <= most else "MISSED"
    print(
        f"{work:<52}{1e3 * ours:>9.1f} ms ={ours / peer:>8.3g} x {name} "
        f"(at most {most:.3g}: {verdict})",
        flush=True,
    )


def memory(work: str, function: Callable[[], object], size: float, unit: str, most: float) -> None:
    tracemalloc.start()
    function()
    ratio = tracemalloc.get_traced_memory()[1] / size
    tracemalloc.stop()
    verdict = "met" if ratio < most else "MISSED"
    print(f"{work:<52}extra memory {ratio:.2f} {unit} (under {most}: {verdict})", flush=True)


def as_frame(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x").assign(group=y)


def statsmodels_box(X: np.ndarray, y: np.ndarray) -> Callable[[], object] | None:
    module, k = installed("statsmodels.stats.multivariate"), y.max() + 1

    def run() -> object:
        groups = [X[y == g] for g in range(k)]
        matrices = [np.cov(rows, rowvar=False) for rows in groups]
        return module.test_cov_oneway(matrices, list(map(len, groups)))

    return module and run


def pingouin_box(frame: pd.DataFrame) -> Callable[[], object] | None:
    module = installed("pingouin")
    return module and partial(module.box_m, frame, list(frame.columns[:-1]), "group")


def large(n: int, p: int, k: int) -> None:
    X, y = rng.standard_normal((n, p)), rng.integers(k, size=n)
    frame = as_frame(X, y)
    peers = list(filter(None, [statsmodels_box(X, y), pingouin_box(frame)]))
    for kind, limits in [(ch.BoxMTest, [1, 1 / 1.5]), (ch.HomogeneityTest, [2.5, 1.5])]:
        name = f"{kind.__name__}, {n:,} x {p}"
        fits = {
            (jobs, form): partial(kind(n_jobs=jobs).fit, *data)
            for jobs in (1, 2)
            for form, data in [("array", (X, y)), ("DataFrame", (frame, "group"))]
        }
        tenth, *times = race(
            7, partial(kind().fit, X[: n // 10], y[: n // 10]), *fits.values(), *peers
        )
        for (jobs, form), ours in zip(fits if peers else [], times, strict=False):
            work = f"{name}, {form}, n_jobs={jobs}"
            report(work, ours, min(times[len(fits) :]), "the faster peer", limits[jobs - 1])
        report(f"{name}, array", times[0], tenth, "a tenth of the rows", 10)
        memory(name, fits[1, "DataFrame"], X.nbytes, "x X", 1)


def core(quick: bool) -> None:
    frame = as_frame(*load_iris(return_X_y=True))
    if peer := pingouin_box(frame):
        times = race(200, lambda: ch.BoxMTest().fit(frame, "group"), peer)
        report("BoxMTest, 150 x 4 DataFrame", *times, "pingouin", 1 / 1.5)
    X, y = rng.standard_normal((90, 5)), np.arange(90) % 3
    if peer := statsmodels_box(X, y):
        wald = ch.HomogeneityTest(method="wald")
        ours, forty = race(50, lambda: wald.fit(X, y), lambda: [peer() for _ in range(40)])
        work = "The Wald statistic, 1,999 permutations of 90 x 5"
        report(work, ours, forty * 1999 / 40, "statsmodels", 1 / 50)
    for p, k in [(10, 3), (50, 10)]:
        large(100_000 if quick else 10**6, p, k)


def robust(quick: bool) -> None:
    has_r = r_peers.has_package("rrcov")
    shapes = [(50, 4, 40, 1), (500, 6, 15, 1), (5000, 10, 3, 1 / 3), (50_000, 10, 1, 1 / 10)]
    for n, p, repeats, most in shapes[:1] if quick else shapes:
        samples = list(rng.standard_normal((repeats, n, p)))
        rounds = []
        for _ in range(7 if n == 50 and not quick else 1):  # short fits feel the machine's load
            ours = np.median([race(1, lambda x=x: ch.TBiweightS().fit(x)) for x in samples])
            methods = ("sfast", "rocke") if has_r else ()
            rounds.append([ours, *(np.median(r_peers.cov_sest(samples, m)[:, 0]) for m in methods)])
        ours, *peers = np.median(rounds, axis=0)
        if has_r:
            rrcov = min(peers)
            report(f"TBiweightS, {n:,} x {p}", ours, rrcov, "rrcov", most)
        if has_r and n == 50:
            iris = race(3, lambda: ch.RobustLRTest().fit(*load_iris(return_X_y=True)))[0]
            report("RobustLRTest, iris", iris, rrcov, "rrcov at 50 x 4", 300)
        x = samples[0]
        print(f"    {ours / race(1, lambda x=x: MinCovDet().fit(x))[0]:.3g} x MinCovDet")
        if module := installed("statsmodels.robust.covariance"):
            print(
                f"    {ours / race(1, lambda x=x, m=module: m.CovDetS(x).fit())[0]:.3g} x CovDetS"
            )
        if n >= 5000:
            memory(
                f"TBiweightS, {n:,} x {p}", lambda x=x: ch.TBiweightS().fit(x), x.nbytes, "x X", 100
            )
    for n, p in [(50, 4)] if quick else [(20, 4), (50, 4), (200, 6), (1000, 5)] if has_r else []:
        for share in (0, 0.2, 0.3) if has_r else ():
            samples = rng.standard_normal((40, n, p))
            samples[:, : int(share * n)] = 5 + 0.5 * samples[:, : int(share * n)]
            fits = (ch.TBiweightS(breakdown=0.5, arp=0).fit(x).covariance_ for x in samples)
            gaps = [np.linalg.slogdet(s)[1] for s in fits] - r_peers.cov_sest(
                list(samples), "sfast"
            )[:, 1]
            print(f"    {n} x {p}, {share:.0%} outliers: optimal in {np.mean(gaps <= 1e-4):.0%}")


def stepdown(quick: bool) -> None:
    from covhomog.equality._stepdown.integrals import normal_points
    from covhomog.equality._stepdown.variances import variance_family

    def cold(X: np.ndarray, y: np.ndarray) -> object:
        variance_family.cache_clear()
        normal_points.cache_clear()
        return ch.StepDownTest().fit(X, y)

    iris = load_iris(return_X_y=True)
    X, y = rng.standard_normal((1000, 10)), np.arange(1000) % 10
    if not (box_m := pingouin_box(as_frame(*iris))):
        return
    peer = race(50, box_m)[0]
    report("StepDownTest, iris, no cache", race(9, lambda: cold(*iris))[0], peer, "pingouin", 100)
    for sizes, labels in [("equal", y), ("unequal", rng.integers(10, size=1000))]:
        ours = race(1 if quick else 3, lambda labels=labels: cold(X, labels))[0]
        report(
            f"StepDownTest, 10 {sizes} groups x 10 features", ours, peer, "pingouin on iris", 2000
        )


def structure(quick: bool) -> None:
    if r_peers.has_package("lavaan"):
        samples = list(rng.standard_normal((7, 500, 10)))
        seconds, statistics = r_peers.lavaan_compound_symmetry(samples).T
        test = ch.ADFStructureTest()
        ours = race(50, lambda: test.fit(samples[0]))[0]
        report("ADFStructureTest, 500 x 10", ours, np.median(seconds), "lavaan", 1 / 20)
        print(f"    T = {test.uncorrected_statistic_:.2f}, and lavaan's {statistics[0]:.2f}")
    n = 50_000 if quick else 10**6
    X, y = rng.standard_normal((n, 10)) * np.arange(1, 11), rng.integers(3, size=n)
    for test in (ch.ADFStructureTest(), ch.EigenvalueRankTest(component=1 if quick else "all")):
        memory(f"{type(test).__name__}, {n:,} x 10", lambda t=test: t.fit(X, y), X.nbytes, "x X", 3)


def workflow(quick: bool) -> None:
    n = 100_000 if quick else 10**6
    X, y = rng.standard_normal((n, 10)), rng.integers(3, size=n)
    times = race(3, lambda: ch.check_homogeneity(X, y), lambda: ch.BoxMTest().fit(X, y))
    report(f"check_homogeneity, {n:,} x 10", *times, "BoxMTest", 100)
    times = race(7, lambda: ch.EquivalenceTest().fit(X, y), lambda: ch.HomogeneityTest().fit(X, y))
    report(f"EquivalenceTest, {n:,} x 10", *times, "HomogeneityTest", 3)
    for load in (load_iris, load_wine):
        data = load(return_X_y=True)
        part, whole = race(
            1 if quick else 15,
            partial(ch.EquivalenceTest().fit, *data),
            partial(ch.check_homogeneity, *data, random_state=0),
        )
        report(f"EquivalenceTest, {load.__name__}", part, whole - part, "the rest of a report", 0.1)


def wide(quick: bool) -> None:
    X, y = rng.standard_normal((200, 1000)), np.repeat([0, 1], 100)
    test = ch.HighDimensionalTest(method="li_chen", calibration="asymptotic")
    # scikit-covtest has no test under Li and Chen's name. These two estimate the same distance.
    if covtest := installed("covtest.methods.hypothesis_two_sample"):
        ours, *peers = race(
            9,
            lambda: test.fit(X, y),
            lambda: covtest.ahmad_2017_two_sample(X[:100], X[100:]),
            lambda: covtest.schott2007(X[:100], X[100:]),
        )
        report("Li-Chen, 2 x 100 x 1,000", ours, min(peers), "scikit-covtest", 1)
    X = rng.standard_normal((100, 2000 if quick else 20_000))
    for method in ("li_chen", "schott"):
        test = ch.HighDimensionalTest(method=method)
        memory(f"{method}, 100 x {X.shape[1]:,}", lambda t=test: t.fit(X, y[::2]), 1e6, "MB", 500)
    for p in [] if quick else [1500, 3000]:
        seconds = race(1, lambda p=p: ch.HighDimensionalTest().fit(X[:, :p], np.arange(100) % 3))[0]
        report(f"HighDimensionalTest(), 100 x {p:,}", seconds, 60, "a minute", 1)


IRIS, CANCER = "load_iris(return_X_y=True)", "load_breast_cancer(return_X_y=True)"
DIGITS, DEFAULT = "varying(*load_digits(return_X_y=True))", "HomogeneityTest().fit(*data)"
MILLIONS = "normal(10**6, 10, 3)", "normal(10**6, 50, 10)"
# The data, the call, its repeats, and the most time that it may take, as a ratio to 0.4.0.
BESIDE_RELEASE = [
    (IRIS, "BoxMTest().fit(*data)", 300, 1.1),
    (IRIS, "BoxMTest(calibration='permutation').fit(*data)", 30, 1.1),
    (IRIS, "RobustLRTest(random_state=0).fit(*data)", 7, 1.1),
    (IRIS, "StepDownTest().fit(*data)", 50, 1.1),
    ("normal(90, 5, 3)", "HomogeneityTest(method='wald').fit(*data)", 50, 1.1),
    ("normal(500, 10, 1)", "ADFStructureTest().fit(data[0])", 100, 1.1),
    ("normal(5000, 10, 1)", "TBiweightS(random_state=0).fit(data[0])", 15, 1.1),
    ("normal(200, 1000, 2)", "HighDimensionalTest(method='li_chen').fit(*data)", 15, 1.1),
    *(
        (data, f"BoxMTest(n_jobs={jobs}).fit(*data)", 9, 1.1)
        for data in MILLIONS
        for jobs in (1, 2)
    ),
    ("normal(600, 50, 3)", "CommonComponentsTest(random_state=0).fit(*data)", 1, 1.1),
]
DEFAULT_BESIDE_RELEASE = [
    (IRIS, DEFAULT, 30, 1.5),
    (DIGITS, DEFAULT, 7, 1.5),
    *((data, DEFAULT, 7, 2) for data in MILLIONS),
    *((f"{form}(*{data})", DEFAULT, 5, 2) for data in MILLIONS for form in ("by_columns", "lazy")),
]


def beside_release(cases: list[tuple[str, str, int, float]]) -> None:
    with today_and_release() as both:
        for data, call, repeats, most in cases:
            for run in both:
                run(f"data = {data}")
            times = race(repeats, *(partial(run, f"ch.{call}") for run in both))
            today, released = (float(run(f"answer = peak(lambda: ch.{call})")) for run in both)
            work = f"{call.partition('.fit')[0]}, {data.removesuffix('(return_X_y=True)')}"
            report(work, *times, "0.4.0", most)
            print(f"    peak memory {today / 1e6:.1f} MB = {today / released:.2f} x 0.4.0")


def release(quick: bool) -> None:
    if has_release():
        beside_release(BESIDE_RELEASE[:1] if quick else BESIDE_RELEASE)


def default(quick: bool) -> None:
    if has_release():
        beside_release(DEFAULT_BESIDE_RELEASE[:1] if quick else DEFAULT_BESIDE_RELEASE)


# The data, the report on them, and its repeats. Each may take 1.5 times as long as in 0.4.0.
REPORTS = [
    (IRIS, "(*data", 7),
    ("load_wine(return_X_y=True)", "(*data", 5),
    (CANCER, "(*data", 3),
    ("normal(10**6, 10, 3)", "(*data", 1),
    ("schools(3000, 30, 8, 400)", "(*data[:2], clusters=data[2]", 1),
    ("normal(3000, 40, 10)", "(*data, weights=np.random.default_rng(1).uniform(1, 3, 3000)", 3),
    (DIGITS, "(*data", 1),
    ("normal(40, 2000, 2)", "(*data", 3),
    ("normal(1200, 5, 30)", "(*data", 3),
]


def reports(quick: bool) -> None:
    if not has_release():
        return
    with today_and_release() as both, tempfile.TemporaryDirectory() as folder:

        def seconds(data: str, call: str, repeats: int = 1) -> np.ndarray:
            for run in both:
                run(f"data = {data}")
            return race(repeats, *(partial(run, f"ch.{call}") for run in both))

        def stored(*data: object) -> str:
            pd.to_pickle(data, path := Path(folder, "table.pickle"))
            return f"pd.read_pickle({str(path)!r})"

        whole = "check_homogeneity{}, random_state=0)".format
        seconds(IRIS, whole("(*data"))  # the first call imports much
        for data, arguments, repeats in REPORTS[:1] if quick else REPORTS:
            report(f"Report, {data}", *seconds(data, whole(arguments), repeats), "0.4.0", 1.5)
        if quick or not has_tables():
            return
        report("Report, diamonds", *seconds(stored(*diamonds()), whole("(*data")), "0.4.0", 1.5)
        tables = [(frame, key) for _, frame, key in islice(real_tables(500, 5000), 30)]
        for name, call in [("Reports", whole("(*data")), ("HomogeneityTest", DEFAULT)]:
            each = np.array([seconds(stored(*table), call, 3) for table in tables])
            report(f"{name}, thirty real tables: the mean", *each.mean(axis=0), "0.4.0", 1.5)
            report(f"{name}, the slowest of them", *each.max(axis=0), "0.4.0's slowest", 1.5)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (core, robust, stepdown, structure, workflow, wide, release, default, reports)
    }
    arguments = options(__doc__, parts)
    warnings.simplefilter("ignore")
    for name in arguments.only:
        parts[name](arguments.quick)
