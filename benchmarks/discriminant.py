"""Our two classifiers' accuracy beside LDA, QDA and their shrunken forms, and the cost of tuning.

A bundled set has 20 rounds of five-fold cross-validation. A simulated one has 50 training samples,
each scored on 3,000 new rows.
"""

import time
import warnings

import numpy as np
from populations import draw
from simulation import grid, options, show, simulate
from sklearn import datasets
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from covhomog import AdaptiveDiscriminantAnalysis, RegularizedDiscriminantAnalysis

P, SETS = 5, ["iris", "wine", "breast_cancer", "digits"]
LAST = {"equal": np.eye(P), "1.5 times": 1.5 * np.eye(P), "3 times": 3 * np.eye(P)}
LAST["correlated"] = 0.3 * np.eye(P) + 0.7
PEERS = {
    "LDA": LinearDiscriminantAnalysis(),
    "shrunken LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "QDA": QuadraticDiscriminantAnalysis(tol=1e-10),
    "shrunken QDA": QuadraticDiscriminantAnalysis(solver="eigen", shrinkage="auto", tol=1e-10),
    "QDA + 0.1 I": QuadraticDiscriminantAnalysis(reg_param=0.1),
}
MODELS = {name: make_pipeline(StandardScaler(), peer) for name, peer in PEERS.items()}
MODELS["adaptive"] = AdaptiveDiscriminantAnalysis(random_state=0)
MODELS["regularized"] = RegularizedDiscriminantAnalysis()


def load(name):
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def simulated(rng, data, size):
    X, y = draw(rng, "t5" if data == "t5" else "normal", (size,) * 3, P, LAST.get(data))
    if data == "lognormal":
        return np.exp((X + X[:, :1]) * 0.6 + np.eye(P)[y]), y
    if data == "exponential":
        return rng.exponential(size=X.shape) * (1 + 2 * np.eye(P)[y]), y
    return X + 1.5 * np.eye(P)[y], y


def splits(rng, repeats, data, size):
    for seed in range(repeats):
        if size:
            yield simulated(rng, data, size), simulated(rng, data, 1000)
            continue
        X, y = load(data)
        for train, held in StratifiedKFold(5, shuffle=True, random_state=seed).split(X, y):
            yield (X[train], y[train]), (X[held], y[held])


def accuracy(model, train, held):
    try:
        return model.fit(*train).score(*held)
    except np.linalg.LinAlgError:  # QDA on singular classes
        return np.nan


def compare(rng, repeats, data, size=0):
    scores = [
        [accuracy(model, *split) for model in MODELS.values()]
        for split in splits(rng, repeats, data, size)
    ]
    row = dict(zip(MODELS, 100 * np.mean(scores, axis=0), strict=True))
    row["adaptive behind"] = np.fmax(row["LDA"], row["QDA"]) - row["adaptive"]
    row["regularized behind"] = np.nanmax([row[name] for name in PEERS]) - row["regularized"]
    return row


def seconds(model, X, y):
    start = time.process_time()
    model.fit(X, y)
    return time.process_time() - start


def tuning(rng, repeats, data):
    """GridSearchCV's time over ours, for the same grid, folds and score."""
    (X, y), model = load(data), RegularizedDiscriminantAnalysis()
    tried = model.fit(X, y).cv_results_
    values = {name: tried[name].unique().tolist() for name in ("pooling", "shrinkage")}
    search = GridSearchCV(RegularizedDiscriminantAnalysis(), values, scoring="neg_brier_score")
    ratios = [seconds(search, X, y) / seconds(model, X, y) for _ in range(repeats)]
    return {"times as fast": np.median(ratios)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    quick = options(__doc__).quick
    kinds = [*LAST, "t5", "lognormal", "exponential"]
    for repeats, cells in [(20, grid(data=SETS)), (50, grid(data=kinds, size=[20, 50, 200]))]:
        table = simulate(compare, 1 if quick else repeats, cells)
        show("Accuracy in %, and points behind the better of LDA and QDA, or the best peer", table)
        show("Points behind", table.filter(like="behind").agg(["mean", "max"]))
    show("Tuning", simulate(tuning, 1 if quick else 3, grid(data=SETS[: 1 if quick else 4])), False)
