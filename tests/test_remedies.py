"""The code in each warning is taken out of its text and run, and the warning must then be gone."""

import ast
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, labels, t5
from scipy import signal
from sklearn.base import clone
from sklearn.covariance import LedoitWolf

import covhomog as ch

SCHOOL = labels([15] * 20)


def table(X, sizes, **columns):
    names = list("abcdefghijkl".replace("g", ""))[: X.shape[1]]
    return pd.DataFrame(X, columns=names).assign(g=labels(sizes), **columns)


def normal(rng, sizes, p=2, spread=1.0, shift=0.0):
    last = (labels(sizes) == len(sizes) - 1)[:, None]
    return table(rng.normal(size=(sum(sizes), p)) * spread**last + shift * last, sizes)


def visits(rng, leave=False):
    wide = pd.DataFrame(clustered(rng, labels([4] * 100), 1, 0.6).reshape(100, 4))
    if leave:
        wide.loc[wide[0] > 0.3, [2, 3]] = np.nan
    long = wide.assign(id=range(100), g=np.arange(100) % 2).melt(["id", "g"], var_name="visit")
    return long.astype({"visit": str}).dropna()


def selective(rng):
    frame = normal(rng, [150, 150])
    return frame.assign(b=frame.b.mask(frame.a > 0.5))


def with_slopes(rng, n, p=1, slope=2.0):
    x = rng.normal(size=2 * n)
    noise = rng.normal(size=(2 * n, p)) * np.abs(x[:, None]) ** 1.5
    return table(noise + (slope * x * labels([n, n]))[:, None], [n, n], x=x)


def rare_category(rng, effect):
    rare = np.tile(np.arange(40) < 2, 3)
    X = rng.normal(size=(120, 1)) + effect * (rare * labels([40] * 3))[:, None]
    return table(X, [40] * 3, x=np.where(rare, "rare", "usual"))


def heavy(rng, sizes, p=3, spread=3):
    return table(t5(rng, sum(sizes), p) * spread ** labels(sizes)[:, None], sizes)


def skewed(rng, n=100):
    return table(rng.lognormal(size=(2 * n, 2)) * 4 ** labels([n, n])[:, None], [n, n])


def total(rng):
    frame = (10 * normal(rng, [50, 50], 3)[["a", "b", "c"]]).eval("d = a + b + c").round(1)
    return frame.assign(g=labels([50, 50]))


QUICK = {"n_resamples": 99, "random_state": 0}
BOX, DEFAULT, MEANS = ch.BoxMTest(), ch.HomogeneityTest(**QUICK), ch.MeansTest(**QUICK)
X_AS = {"covariates": "x"}
# Each case: the warning's code, the estimator, the table with its groups in "g", and the keywords.
CASES = {
    "identifiers": (
        "identifier",
        BOX,
        lambda r: normal(r, [30, 30]).assign(id=range(60), no=r.permutation(60)),
    ),
    "codes": (
        "missing_codes",
        BOX,
        lambda r: normal(r, [40, 40]).mask(np.arange(80)[:, None] < [3, 0, 0], -99),
    ),
    "total": ("nearly_singular", BOX, total),
    "copies": (
        "dependent_rows",
        BOX,
        lambda r: pd.concat([normal(r, [30, 30])] * 4, ignore_index=True),
    ),
    "series": (
        "dependent_rows",
        MEANS,
        lambda r: table(
            signal.lfilter([1], [1, -0.8], r.normal(size=(2000, 2)), axis=0), [1000, 1000]
        ),
    ),
    "schools": (
        "dependent_rows",
        MEANS,
        lambda r: table(clustered(r, SCHOOL), [150, 150], school=SCHOOL),
        {"features": ["a", "b"]},
    ),
    "subjects": ("dependent_rows", BOX, lambda r: visits(r).drop(columns="visit")),
    "subject as covariate": (
        "subject_covariate",
        DEFAULT,
        lambda r: (
            visits(r)
            .drop(columns="visit")
            .assign(g=labels([100] * 4), id=lambda f: "p" + f.id.astype(str))
        ),
        {"covariates": "id"},
    ),
    "units of a survey": (
        "uneven_clusters",
        MEANS,
        lambda r: normal(r, [150, 150], 1).assign(
            unit=np.arange(300) % 3, stratum=np.arange(300) // 15
        ),
        {"clusters": "unit", "features": ["a"]},
    ),
    "dropped rows": ("dropout", ch.BoxMTest(nan_policy="omit"), selective),
    "missed visits": (
        "dropout",
        MEANS,
        lambda r: visits(r, True),
        {"clusters": "id", "groups": ["g", "visit"]},
    ),
    "heavy tails": ("not_normal", BOX, lambda r: heavy(r, [200, 200])),
    "hidden tails": ("not_normal", BOX, lambda r: heavy(r, [10, 10], 2, 1.5)),
    "singular resamples": (
        "singular_resamples",
        ch.BoxMTest(calibration="bootstrap", **QUICK),
        lambda r: normal(r, [4, 4], 3),
    ),
    "skew": ("skewed", ch.RobustLRTest(calibration="sandwich"), skewed),
    "unseen skew": (
        "unseen_skew",
        ch.RobustLRTest(n_resamples=19, random_state=0),
        lambda r: normal(r, [12, 12], 2, 9),
    ),
    "plugged in": (
        "poor_approximation",
        ch.BoxMTest(scatter=LedoitWolf(), calibration="chi2", n_resamples=3),
        lambda r: normal(r, [20, 20]),
    ),
    "Box's limit": ("poor_approximation", BOX, lambda r: normal(r, [9, 9], 7, 9)),
    "Wald": (
        "low_power",
        ch.HomogeneityTest(calibration="sandwich"),
        lambda r: normal(r, [10, 100]),
    ),
    "sandwich": (
        "poor_approximation",
        ch.HomogeneityTest(calibration="chi2", **QUICK),
        lambda r: normal(r, [15, 15], 2, 9),
    ),
    "no scale part": (
        "low_power",
        ch.HighDimensionalTest(calibration="permutation", **QUICK),
        lambda r: normal(r, [8, 30], 10),
    ),
    "wide limit": (
        "poor_approximation",
        ch.HighDimensionalTest(method="max", calibration="asymptotic", **QUICK),
        lambda r: normal(r, [10, 10], 10, 9),
    ),
    "Wishart": (
        "poor_approximation",
        ch.RobustLRTest(calibration="wishart", n_resamples=19),
        lambda r: normal(r, [15, 15], 2, 9),
    ),
    "robust sandwich": (
        "poor_approximation",
        ch.RobustLRTest(calibration="sandwich", n_resamples=19),
        lambda r: normal(r, [20, 20], 2, 9),
    ),
    "ranks": (
        "poor_approximation",
        ch.ScatterRankTest(calibration="chi2", **QUICK),
        lambda r: normal(r, [6, 6]),
    ),
    "Schott's limit": (
        "poor_approximation",
        ch.SchottWaldTest(assume="general", calibration="chi2", **QUICK),
        lambda r: normal(r, [25, 25], 2, 9),
    ),
    "Schott's kurtosis": (
        "method_changed",
        ch.SchottWaldTest(assume="elliptical"),
        lambda r: table(r.choice([-1.0, 1], (40, 4)) + r.normal(size=(40, 4)) / 50, [20, 20]),
    ),
    "Mardia's limits": (
        "poor_approximation",
        ch.MardiaTest(calibration="asymptotic", **QUICK),
        lambda r: normal(r, [8, 8], 3),
    ),
    "F for means": (
        "poor_approximation",
        ch.MeansTest(calibration="f", **QUICK),
        lambda r: normal(r, [8, 8, 8], 3, 1, 5),
    ),
    "pooling": (
        "unequal_matrices",
        ch.MeansTest(method="pillai", **QUICK),
        lambda r: normal(r, [100, 15], 2, 5),
    ),
    "Roy": (
        "poor_approximation",
        ch.MeansTest(method="roy"),
        lambda r: normal(r, [30] * 3, 2, 1, 2),
    ),
    "F for slopes": (
        "poor_approximation",
        ch.SlopesTest(calibration="f", **QUICK),
        lambda r: with_slopes(r, 10, 3, 20),
        X_AS,
    ),
    "spread and covariate": (
        "spread_follows_covariates",
        ch.SlopesTest(calibration="f", **QUICK),
        lambda r: with_slopes(r, 100),
        X_AS,
    ),
    "rare category": (
        "slope_of_few_rows",
        ch.SlopesTest(**QUICK),
        lambda r: rare_category(r, 4),
        X_AS,
    ),
    "ADF": (
        "poor_approximation",
        ch.ADFStructureTest(structure="spherical", correction="none"),
        lambda r: normal(r, [40], 3).eval("a = 9 * a"),
    ),
    "close eigenvalues": (
        "close_eigenvalues",
        ch.EigenvalueRankTest(**QUICK),
        lambda r: normal(r, [30, 30], 3),
    ),
    "tied scores": (
        "ties",
        ch.EigenvalueRankTest(**QUICK),
        lambda r: table(
            r.integers(3, size=(200, 1)) * 3.0 ** labels([100, 100])[:, None], [100, 100]
        ),
    ),
    "patterns": (
        "poor_approximation",
        ch.CorrelationTest(calibration="sandwich", **QUICK),
        lambda r: normal(r, [15, 15], 3).eval("b = b + (8 * g - 4) * a"),
    ),
    "sphericity": (
        "poor_approximation",
        ch.SphericityTest(calibration="chi2"),
        lambda r: normal(r, [12], 10).eval("a = 9 * a"),
    ),
}


def raised(fit):
    """The message of each warning, by its code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    return {each.message.code: str(each.message) for each in caught}


def fit(test, frame, keywords):
    keywords = {"groups": "g"} | keywords
    return lambda: clone(test).fit(frame, **keywords)


@cache
def provoke(name):
    """The first of a few seeded tables on which the case warns, and that warning."""
    code, test, draw, *keywords = CASES[name]
    for seed in range(40):
        frame = draw(np.random.default_rng(seed))
        if message := raised(fit(test, frame, *keywords or [{}])).get(code):
            return frame, message
    raise AssertionError(f"No table raised {code}.")


def expression(text, names):
    """The value of the longest expression with which the text starts."""
    for end in reversed([found.start() for found in re.finditer(r"[,.;]? |\.?$", text)]):
        try:
            return eval(compile(text[:end], "remedy", "eval"), vars(ch) | names)
        except (SyntaxError, NameError, AttributeError):
            continue
    raise AssertionError(f"No code in: {text}")


def follow(message, test, frame, keywords):
    """The fit that the message asks for."""
    names, test, keywords = {"frame": frame, "np": np, "pd": pd}, clone(test), dict(keywords)
    if found := re.search(r"\brun (?=\w+Test\()", message):
        return lambda: expression(message[found.end() :], names)
    if found := re.search(r"as with (?=frame)", message):
        frame = expression(message[found.end() :], names)
    if found := re.search(r"(?:[Pp]ass|with|as|in) clusters=", message):
        keywords["clusters"] = expression(message[found.end() :], names)
    if "out of the covariates" in message:
        del keywords["covariates"]
    options = re.findall(r'(?:[Uu]se|[Pp]ass|Leave|with) (\w+)="([^"]+)"', message)
    refused = re.search(r"cannot take .*(HomogeneityTest)", message)
    if other := refused or (not options and re.search(r"(?:[Uu]se|with) (\w+Test)\b", message)):
        test = getattr(ch, other[1])(**QUICK)
    return fit(test.set_params(**dict(options)), frame, keywords)


@pytest.mark.parametrize("name", CASES)
def test_following_a_warning_ends_it(name):
    (code, test, _, *keywords), (frame, message) = CASES[name], provoke(name)
    assert code not in raised(follow(message, test, frame, *keywords or [{}]))


def literal_remedies():
    """The pieces of code in the texts that the package passes straight to a warning."""
    for path in Path(ch.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
            if re.search(r"\.warn(_if_rejected)?$|^(Note|Dependence|ReusedNumbers)$", name):
                for part in (part for remedy in call.args[2:3] for part in ast.walk(remedy)):
                    text = getattr(part, "value", None)
                    if isinstance(text, str) and re.search(r"\w=|[Uu]se \w+Test", text):
                        yield text


def test_every_remedy_with_code_has_a_case():
    messages = " ".join(provoke(name)[1] for name in CASES)
    remedies = set(literal_remedies())
    assert len(remedies) > 15
    assert [text for text in remedies if text not in messages] == []


def test_the_pivot_for_an_id_runs(rng):
    long = visits(rng)
    message = raised(fit(BOX, long, {"features": ["value"]}))["dependent_rows"]
    wide = expression(message.partition("one row, with ")[2], {"frame": long})
    assert wide.shape == (100, 4)
    assert not raised(fit(DEFAULT, wide, {}))


def test_the_blocks_for_a_stratum_fit_the_whole_table(rng):
    series = signal.lfilter([1], [1, -0.8], rng.normal(size=(3000, 2)), axis=0)
    frame = table(series, [750] * 4).assign(site=lambda f: f.g // 2, g=lambda f: f.g % 2)
    message = raised(lambda: ch.fit_by(MEANS, frame, "g", by="site"))["dependent_rows"]
    blocks = expression(message.partition("with clusters=")[2], {"np": np})
    assert not raised(lambda: ch.fit_by(MEANS, frame, "g", by="site", clusters=blocks))


def test_a_check_is_told_where_the_option_goes(rng):
    frame = selective(rng)
    with pytest.raises(ValueError, match="test=") as refusal:
        ch.HomogeneityCheck().fit(frame, "g")
    test = expression(str(refusal.value).partition("Pass test=")[2], {})
    assert "dropped_rows" not in raised(lambda: ch.HomogeneityCheck(test).fit(frame, "g"))
