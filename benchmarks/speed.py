"""Speed and memory, as ratios to peers in the same run. Needs the bench extra, and R for some."""

import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pingouin
import r_peers
from covtest.methods import hypothesis_two_sample as covtest
from simulation import options
from sklearn.covariance import MinCovDet
from sklearn.datasets import load_iris
from statsmodels.robust.covariance import CovDetS
from statsmodels.stats.multivariate import test_cov_oneway

import covhomog as ch

rng = np.random.default_rng(0)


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


def statsmodels_box(X: np.ndarray, y: np.ndarray, k: int) -> object:
    groups = [X[y == g] for g in range(k)]
    return test_cov_oneway([np.cov(rows, rowvar=False) for rows in groups], list(map(len, groups)))


def as_frame(X: np.ndarray, y: np.ndarray) -> tuple[pd.DataFrame, Callable[[], object]]:
    """The data as a frame, and pingouin's test of it."""
    frame = pd.DataFrame(X).add_prefix("x").assign(group=y)
    return frame, lambda: pingouin.box_m(frame, list(frame.columns[:-1]), "group")


def large(n: int, p: int, k: int) -> None:
    X, y = rng.standard_normal((n, p)), rng.integers(k, size=n)
    frame, with_pingouin = as_frame(X, y)
    for test, most in [(ch.BoxMTest(), 1), (ch.HomogeneityTest(), 4)]:
        name = f"{type(test).__name__}, {n:,} x {p}"
        *peers, on_array, on_frame, tenth = race(
            5,
            lambda: statsmodels_box(X, y, k),
            with_pingouin,
            lambda test=test: test.fit(X, y),
            lambda test=test: test.fit(frame, "group"),
            lambda test=test: test.fit(X[: n // 10], y[: n // 10]),
        )
        report(f"{name}, array", on_array, min(peers), "the faster peer", most)
        report(f"{name}, DataFrame", on_frame, min(peers), "the faster peer", most)
        report(f"{name}, array", on_array, tenth, "a tenth of the rows", 12)
        memory(name, lambda test=test: test.fit(frame, "group"), X.nbytes, "x X", 2)


def core(quick: bool) -> None:
    frame, with_pingouin = as_frame(*load_iris(return_X_y=True))
    times = race(200, lambda: ch.BoxMTest().fit(frame, "group"), with_pingouin)
    report("BoxMTest, 150 x 4 DataFrame", *times, "pingouin", 1 / 1.5)
    X, y = rng.standard_normal((90, 5)), np.arange(90) % 3
    ours, forty = race(
        50,
        lambda: ch.HomogeneityTest(method="wald").fit(X, y),
        lambda: [statsmodels_box(X, y, 3) for _ in range(40)],
    )
    report(
        "The Wald statistic, 1,999 permutations of 90 x 5",
        ours,
        forty * 1999 / 40,
        "statsmodels",
        1 / 50,
    )
    for p, k in [(10, 3), (50, 10)]:
        large(20_000 if quick else 10**6, p, k)


def robust(quick: bool) -> None:
    has_r = r_peers.has_package("rrcov")
    shapes = [(50, 4, 40, 2), (500, 6, 15, 1), (5000, 10, 3, 1 / 3), (50_000, 10, 1, 1 / 10)]
    for n, p, repeats, most in shapes[:1] if quick else shapes:
        samples = list(rng.standard_normal((repeats, n, p)))
        ours = np.median([race(1, lambda x=x: ch.TBiweightS().fit(x)) for x in samples])
        if has_r:
            rrcov = min(np.median(r_peers.cov_sest(samples, m)[:, 0]) for m in ("sfast", "rocke"))
            report(f"TBiweightS, {n:,} x {p}", ours, rrcov, "rrcov", most)
        if has_r and n == 50:
            iris = race(3, lambda: ch.RobustLRTest().fit(*load_iris(return_X_y=True)))[0]
            report("RobustLRTest, iris", iris, rrcov, "rrcov at 50 x 4", 300)
        x = samples[0]
        others = race(1, lambda x=x: CovDetS(x).fit(), lambda x=x: MinCovDet().fit(x))
        print(f"    {ours / others[0]:.3g} x CovDetS, {ours / others[1]:.3g} x MinCovDet")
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
    from covhomog._methods.stepdown.qmc import normal_points
    from covhomog._methods.stepdown.variance_family import variance_family

    def cold(X: np.ndarray, y: np.ndarray) -> object:
        variance_family.cache_clear()
        normal_points.cache_clear()
        return ch.StepDownTest().fit(X, y)

    iris = load_iris(return_X_y=True)
    X, y = rng.standard_normal((1000, 10)), np.arange(1000) % 10
    peer = race(50, as_frame(*iris)[1])[0]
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
    iris = load_iris(return_X_y=True)
    ours, alone = race(3, lambda: ch.check_homogeneity(*iris), lambda: ch.RobustLRTest().fit(*iris))
    report("check_homogeneity, iris", ours, alone + 1, "(RobustLRTest + 1 s)", 1)
    n = 100_000 if quick else 10**6
    X, y = rng.standard_normal((n, 10)), rng.integers(3, size=n)
    times = race(3, lambda: ch.check_homogeneity(X, y), lambda: ch.BoxMTest().fit(X, y))
    report(f"check_homogeneity, {n:,} x 10", *times, "BoxMTest", 100)


def wide(quick: bool) -> None:
    X, y = rng.standard_normal((200, 1000)), np.repeat([0, 1], 100)
    test = ch.HighDimensionalTest(method="li_chen", calibration="asymptotic")
    # scikit-covtest has no test under Li and Chen's name. These two estimate the same distance.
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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (core, robust, stepdown, structure, workflow, wide)}
    arguments = options(__doc__, parts)
    warnings.simplefilter("ignore")
    for name in arguments.only:
        parts[name](arguments.quick)
