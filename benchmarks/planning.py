"""Are estimate_power and required_sample_size right, and how long do they take?

"exact" compares them with the F test's and the t test's own power. "sizes" fits each test as a user
would, with all its resamples, to new samples that scipy draws at the returned sizes. "level" counts
the results that call their power inflated. "speed" gives seconds of one processor.
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from simulation import grid, options, show, simulate
from sklearn.base import clone

import covhomog as ch

S = 0.5 * np.eye(4) + 0.5
# A test, the groups' matrices, and further arguments.
PLANS = {
    "default": (ch.HomogeneityTest(), [S, 2 * S], {}),
    "default, t, 1:1:2": (
        ch.HomogeneityTest(),
        [S, S, 1.7 * S],
        {"kappa": 0.5, "ratios": [1, 1, 2]},
    ),
    "default, shape, 0.9": (ch.HomogeneityTest(), [S, np.eye(4)], {"power": 0.9}),
    "Box's M": (ch.BoxMTest(), [S, 1.5 * S], {}),
    "equivalence": (ch.EquivalenceTest(), [S, S], {}),
    "means": (ch.MeansTest(), [S, 2 * S], {"means": [[0] * 4, [0.8] * 4]}),
}


def f_power(n, ratio=2):
    law = stats.f(n - 1, n - 1)
    return law.sf(law.isf(0.025) / ratio) + law.cdf(law.ppf(0.025) / ratio)


def t_power(n, shift=0.5):
    law, point = stats.nct(2 * n - 2, shift * np.sqrt(n / 2)), stats.t.isf(0.025, 2 * n - 2)
    return law.sf(point) + law.cdf(-point)


EXACT = {
    "F": (f_power, ch.BoxMTest(), [1, 2], None),
    "t": (t_power, ch.MeansTest(method="pillai"), [1, 1], [0, 0.5]),
}


def exact(rng, repeats, name):
    power, test, variances, means = EXACT[name]
    given = {"means": means, "random_state": rng}
    found = ch.estimate_power(test, variances, 40, n_simulations=500 * repeats, **given)
    sizes = [ch.required_sample_size(test, variances, **given).sizes[0] for _ in range(repeats)]
    reached = power(np.array(sizes))
    return {
        "exact at 2 x 40": power(40),
        "found": found.power,
        "error": np.ptp(found.interval) / 2,
        "least reached": reached.min(),
        "mean reached": reached.mean(),
        "most reached": reached.max(),
    }


def plain_loop(rng, repeats, test, matrices, sizes, means=None, kappa=0, **_):
    means = np.zeros((len(sizes), 4)) if means is None else means
    df = 4 + 2 / kappa if kappa else np.inf
    laws = [
        stats.multivariate_t(mean, matrix * (1 - 2 / df), df, seed=rng)
        for mean, matrix in zip(means, matrices, strict=True)
    ]
    test, y = clone(test).set_params(random_state=rng), np.repeat(range(len(sizes)), sizes)
    samples = (
        np.vstack([law.rvs(size) for law, size in zip(laws, sizes, strict=True)])
        for _ in range(repeats)
    )
    return np.mean([test.fit(X, y).pvalue_ <= 0.05 for X in samples])


def sizes(rng, repeats, name):
    test, matrices, given = PLANS[name]
    found = ch.required_sample_size(
        test, matrices, n_simulations=repeats // 2, random_state=rng, **given
    )
    reached = plain_loop(rng, repeats, test, matrices, found.sizes, **given)
    return {"sizes": found.sizes, "aim": given.get("power", 0.8), "reached": reached}


def level(rng, repeats, kappa):
    def run(matrices, n_simulations):
        given = {"kappa": kappa, "n_simulations": n_simulations, "random_state": rng}
        return ch.estimate_power(ch.BoxMTest(), matrices, 50, **given)

    return {
        "type I error": run([S, S], 200 * repeats).power,
        "called inflated": np.mean([bool(run([S, 2 * S], 1000).notes) for _ in range(repeats)]),
    }


def speed(n_simulations, repeats):
    test, matrices = ch.HomogeneityTest(), [S, 2 * S]
    rng = np.random.default_rng(0)
    given = {"n_simulations": n_simulations, "random_state": rng}
    calls = {
        "a plain loop": lambda: plain_loop(rng, n_simulations, test, matrices, [50, 50]),
        "estimate_power": lambda: ch.estimate_power(test, matrices, 50, **given),
        "required_sample_size": lambda: ch.required_sample_size(test, matrices, **given),
        "the same, for 1.5 times": lambda: ch.required_sample_size(test, [S, 1.5 * S], **given),
    }
    times = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.process_time()
            call()
            times[name].append(time.process_time() - start)
    return pd.DataFrame(times).agg(["min", "median", "max"]).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = options(__doc__, ["exact", "sizes", "level", "speed"])
    for function, repeats, few, cells in [
        (exact, 30, 1, grid(name=EXACT)),
        (sizes, 2000, 40, grid(name=PLANS)),
        (level, 30, 1, grid(kappa=[0, 0.1, 0.2, 1])),
    ]:
        if (part := function.__name__) in given.only:
            show(part, simulate(function, few if given.quick else repeats, cells), index=False)
    if "speed" in given.only:
        show("Seconds", speed(*((20, 1) if given.quick else (1000, 5))))
