"""Record what the installed release offers and computes, for test_releases.py to hold it to.

Run it once for each release, with that release installed: python tests/releases/record.py
"""

import dataclasses
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf

import covhomog

SEEDED = "n_resamples=99, random_state=0"
ONE_SAMPLE = "X[y == 2]"


def _fits(name, options, calibrations, data="X, y"):
    return [
        f"{name}({option}{', ' * bool(option)}calibration={calibration!r}, {SEEDED}).fit({data})"
        for option in options
        for calibration in calibrations
    ]


def _each(parameter, *values):
    return [f"{parameter}={value!r}" for value in values]


CALLS = [
    *_fits("BoxMTest", [""], ["chi2", "f", "expansion", "uncorrected", "permutation", "bootstrap"]),
    *_fits("BoxMTest", ["scatter=LedoitWolf()", "scatter=TBiweightS()"], ["permutation"]),
    *_fits("HomogeneityTest", [""], ["permutation", "sandwich", "chi2"]),
    *_fits("HomogeneityTest", [""], ["permutation", "sandwich"], "*large"),
    *_fits("HomogeneityTest", [""], ["permutation", "sandwich"], "*wide"),
    *_fits(
        "SchottWaldTest",
        [
            *_each("assume", "normal", "elliptical", "heterokurtic", "general"),
            "kurtosis='mardia'",
            "assume='heterokurtic', kurtosis='mardia'",
        ],
        ["chi2", "permutation"],
    ),
    *_fits("RobustLRTest", [""], ["permutation", "sandwich", "normal", "wishart"]),
    *_fits("RobustLRTest", _each("wishart_df", "asymptotic", "simulated"), ["wishart"]),
    *_fits(
        "StepDownTest",
        [
            "",
            "alternative='successive', limits='locally_unbiased'",
            "alternative='control', control=1, order=[2, 0, 1], alpha=0.1",
        ],
        ["normal", "permutation"],
    ),
    *_fits("EigenvalueRankTest", ["", "method='ansari', component='all'"], ["permutation", "chi2"]),
    *_fits("EigenvalueRankTest", ["matrix='correlation'"], ["permutation"]),
    *_fits(
        "ADFStructureTest",
        [
            *_each("structure", "spherical", "diagonal", "toeplitz", "spiked"),
            *_each("correction", "bartlett", "none", "yuan_bentler", "scaled"),
        ],
        ["chi2"],
        ONE_SAMPLE,
    ),
    *_fits("ADFStructureTest", ["correction='f'"], ["auto"], ONE_SAMPLE),
    *_fits("ADFStructureTest", ["structure='one_factor'"], ["chi2"], "wide[0][:, :4]"),
    *_fits("ADFStructureTest", [""], ["chi2"]),
    *_fits("ADFStructureTest", ["shared=True"], ["chi2", "permutation"]),
    *_fits(
        "HighDimensionalTest",
        ["", *_each("method", "combined", "li_chen", "schott", "max")],
        ["permutation", "asymptotic"],
        "*wide",
    ),
    "BoxMTest().fit_summaries(X.groupby(y).cov(), X.groupby(y).size())",
    "SchottWaldTest().fit_summaries(X.groupby(y).cov(), X.groupby(y).size(), kappas=0.2)",
    "StepDownTest().fit_summaries(X.groupby(y).cov(), X.groupby(y).size())",
    "BoxMTest().partial_fit(X[::2], y[::2]).partial_fit(X[1::2], y[1::2])",
    "SchottWaldTest().partial_fit(X[::2], y[::2]).partial_fit(X[1::2], y[1::2])",
    f"SampleCovariance().fit({ONE_SAMPLE})",
    f"TBiweightS(random_state=0).fit({ONE_SAMPLE})",
    "HomogeneityCheck(BoxMTest()).fit(X, y)",
    "AdaptiveDiscriminantAnalysis(BoxMTest()).fit(X, y)",
    *(
        f"{name}Display.from_estimator(StepDownTest(calibration='permutation').fit(X, y))"
        for name in ["CovarianceEllipse", "Eigenvalue", "LogDeterminant", "NullDistribution"]
    ),
    "StepDownDisplay.from_estimator(StepDownTest().fit(X, y))",
    # What the defaults pick.
    *(
        f"{name}({SEEDED}).fit({data})"
        for name in ["BoxMTest", "SchottWaldTest", "StepDownTest", "HomogeneityTest"]
        for data in ["X, y", "*large"]
    ),
    f"RobustLRTest({SEEDED}).fit(X, y)",
    f"EigenvalueRankTest({SEEDED}).fit(X, y)",
    f"ADFStructureTest(shared=True, {SEEDED}).fit(X, y)",
    f"HighDimensionalTest({SEEDED}).fit(*wide)",
    "check_homogeneity(X, y, random_state=0)",
    # From 0.2.0 on.
    *_fits("HomogeneityTest", _each("method", "combined"), ["permutation", "sandwich"]),
    *_fits("HighDimensionalTest", _each("method", "combined+scale"), ["permutation"], "*wide"),
    *_fits("ScatterRankTest", _each("scores", "normal", "t6"), ["permutation", "chi2"]),
    *(
        call
        for name in ["CorrelationTest", "ProportionalityTest", "CommonComponentsTest"]
        for call in _fits(name, [""], ["permutation", "sandwich", "chi2"])
    ),
    *_fits("MeansTest", ["", "method='johansen', within=True"], ["f", "bootstrap"]),
    *_fits("MeansTest", _each("method", "pillai", "wilks", "hotelling_lawley", "roy"), ["f"]),
    *_fits("MeansTest", [""], ["f"], "X, y, covariates='c'"),
    *_fits("MardiaTest", [""], ["simulated", "asymptotic"]),
    *_fits(
        "SphericityTest",
        _each("hypothesis", "repeated", "spherical", "diagonal"),
        ["adjusted", "chi2"],
    ),
    "RegularizedDiscriminantAnalysis().fit(X, y)",
    # From 0.3.0 on.
    *(
        call
        for design in ["clusters=nested", "clusters=paired", "weights=w, covariates='c'"]
        for name, calibrations in [
            ("HomogeneityTest", ["permutation", "sandwich"]),
            ("MeansTest", ["f", "bootstrap"]),
            ("EquivalenceTest", ["f"]),
        ]
        for call in _fits(name, [""], calibrations, f"X, y, {design}")
    ),
    *_fits("EquivalenceTest", ["", "margin=6, alpha=0.1"], ["f"]),
    *_fits("HighDimensionalTest", _each("method", "combined+welch"), ["permutation"], "*wide"),
    *_fits("SphericityTest", [""], ["saddlepoint", "expansion"]),
    *(
        call
        for name in ["Homogeneity", "Correlation", "Proportionality", "CommonComponents"]
        for call in _fits(f"{name}Test", ["scatter=TBiweightS()"], ["permutation"])
    ),
    "RegularizedDiscriminantAnalysis(scatter=LedoitWolf()).fit(X, y, clusters=nested)",
    "BoxMTest().fit(X, y, features=['c', 'a']).to_frame()",
    "fit_by(BoxMTest(), X, y, by=paired % 2)",
    # From 0.4.0 on.
    *_fits("HomogeneityTest", ["nan_policy='fiml'"], ["permutation"], "gapped, y"),
    *_fits("MeansTest", ["nan_policy='fiml'"], ["f", "bootstrap"], "gapped, y"),
    *_fits("SlopesTest", ["", "method='pillai'"], ["f"], "X, y, covariates='c'"),
    *_fits("SlopesTest", [""], ["bootstrap"], "X, y, covariates='c', clusters=nested"),
    *_fits("MeansTest", ["popmean=1"], ["f"], ONE_SAMPLE),
    "MeansTest(calibration='f').fit(X, y, covariates='c').marginal_means()",
    "MeansTest(calibration='f').fit(X, y).compare('group')",
    "MeansDisplay.from_estimator(MeansTest(calibration='f').fit(X, y))",
    "RegularizedDiscriminantAnalysis(priors='equal', scoring='neg_log_loss').fit(X, y)",
    "HomogeneityCheck(BoxMTest(), features=['a', 'b']).fit(X, y)",
    "estimate_power(BoxMTest(), [1, 3], 20, n_simulations=50, random_state=0)",
    "required_sample_size(BoxMTest(), [1, 9], n_simulations=50, random_state=0)",
    # From 0.5.0 on.
    *_fits("HomogeneityTest", [""], ["studentized"]),
    *_fits("HomogeneityTest", [""], ["studentized"], "*large"),
    *_fits("HomogeneityTest", [""], ["studentized"], "X, y, clusters=nested, weights=w"),
    *_fits("HomogeneityTest", [""], ["studentized"], "{'old': X[:41], 'new': X[41:]}"),
    *_fits("CommonComponentsTest", ["n_common=1"], ["permutation", "chi2"]),
    *_fits("CorrelationTest", [""], ["permutation"], "X, y, clusters=paired"),
    *_fits(
        "ADFStructureTest",
        ["structure='known', theta0=[[20, 4, 2], [4, 9, 1], [2, 1, 2]]"],
        ["bootstrap", "chi2"],
        ONE_SAMPLE,
    ),
    "MeansTest(within=True, calibration='f').fit(X, y).compare('within', by='group')",
    "compare_structures(X, y, random_state=0)",
    *(
        f"covariance_distances(X, y, metric={metric!r}, random_state=0).rename(columns=str)"
        for metric in ["riemann", "skewers", "krzanowski"]
    ),
    "CovarianceMonitor(random_state=0).fit(X[y == 2])",
    "CovarianceMonitor(random_state=0).fit(X[y == 2]).compare(X[y < 2], by=y[y < 2])",
]
# With the default resamples, and with enough rows or features for the budgets to apply.
AT_DEFAULTS = [
    *(
        f"{name}Test(random_state=0).fit({data})"
        for name in [
            "Homogeneity",
            "ScatterRank",
            "Correlation",
            "Proportionality",
            "Means",
            "Mardia",
        ]
        for data in ["X, y", "*very_large"]
    ),
    *(
        f"{name}Test(random_state=0).fit(X, y)"
        for name in ["CommonComponents", "EigenvalueRank", "RobustLR", "Equivalence", "Sphericity"]
    ),
    "BoxMTest(calibration='permutation', random_state=0).fit(X, y)",
    "HomogeneityTest(method='wald', random_state=0).fit(X, y)",
    "HomogeneityTest(nan_policy='fiml', random_state=0).fit(gapped, y)",
    "HighDimensionalTest(random_state=0).fit(*wide)",
    "ProportionalityTest(random_state=0).fit(*many_groups)",
    "ScatterRankTest(random_state=0).fit(*many_groups)",
    "MeansTest(random_state=0).fit(X, y, clusters=nested)",
    "SlopesTest(random_state=0).fit(X, y, covariates='c')",
]


def _sample(sizes, p, seed):
    """Groups that differ a little, so that no p-value is at its floor."""
    rng, y = np.random.RandomState(seed), np.repeat(np.arange(len(sizes)), sizes)
    rows = rng.standard_t(8, (len(y), p)) + 0.7 * rng.standard_normal((len(y), 1))
    return rows * (1 + y[:, None] / np.sqrt(len(y) * p)) + y[:, None], y


def evaluate(call):
    rows, y = _sample([17, 24, 40], 3, 1)
    names = {
        "X": pd.DataFrame(rows * [3, 2, 1], columns=["a", "b", "c"]),
        "y": y,
        "gapped": np.where(np.arange(rows.size).reshape(rows.shape) % 17 == 0, np.nan, rows),
        "large": _sample([60, 90, 2500], 2, 2),
        "wide": _sample([10, 14, 22], 25, 3),
        "very_large": _sample([40, 700, 5000], 3, 4),
        "many_groups": _sample([40] * 40, 12, 6),
        "nested": 100 * y + np.arange(len(y)) % 8,
        "paired": np.arange(len(y)) % 41,
        "w": 1 + np.arange(len(y)) % 7 / 3,
        "LedoitWolf": LedoitWolf,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return eval(call, {**vars(covhomog), **names})


def digest(value):
    """A value in JSON's types. A long array keeps its shape and its first entries."""
    if isinstance(value, pd.DataFrame):
        return {name: digest(column.to_numpy()) for name, column in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [list(np.shape(value)), *map(digest, np.ravel(value)[:6])]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else str(value)
    return value if isinstance(value, int | str | None) else type(value).__name__


def results(fitted):
    if isinstance(fitted, pd.DataFrame):
        return digest(fitted)
    if dataclasses.is_dataclass(fitted):
        names = [field.name for field in dataclasses.fields(fitted) if field.name[0] != "_"]
    else:
        names = [name for name in vars(fitted) if name.endswith("_") and name[0] != "_"]
    return {name: digest(getattr(fitted, name)) for name in sorted(names)}


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Those of each public name, and of each public method that this package defines."""
    found = {}
    for name in covhomog.__all__:
        value = getattr(covhomog, name)
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = [] if is_exception else parameters(value)
        for method, function in inspect.getmembers(value, callable):
            if method[0] != "_" and getattr(function, "__module__", "").startswith("covhomog"):
                found[f"{name}.{method}"] = parameters(function)
    return found


if __name__ == "__main__":
    record = {
        "signatures": signatures(),
        "results": {c: results(evaluate(c)) for c in CALLS + AT_DEFAULTS},
    }
    sections = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for title, entries in record.items()
    )
    text = "{\n" + ",\n".join(sections) + "\n}\n"
    Path(__file__).with_name(f"{covhomog.__version__}.json").write_text(text)
