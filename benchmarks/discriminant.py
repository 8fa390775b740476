"""AdaptiveDiscriminantAnalysis's cross-validated accuracy beside LDA's and QDA's."""

import numpy as np
from populations import draw
from simulation import grid, options, show, simulate
from sklearn import datasets
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from covhomog import AdaptiveDiscriminantAnalysis

P = 5
LAST = {"equal": np.eye(P), "1.5 times": 1.5 * np.eye(P), "3 times": 3 * np.eye(P)}
LAST["correlated"] = 0.3 * np.eye(P) + 0.7


def accuracy(model, X, y, seed):
    try:
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        return cross_val_score(model, X, y, cv=folds, error_score="raise").mean()
    except np.linalg.LinAlgError:  # QDA on singular classes
        return np.nan


def compare(rng, repeats, data, size=None):
    models = {
        "LDA": LinearDiscriminantAnalysis(),
        "QDA": make_pipeline(StandardScaler(), QuadraticDiscriminantAnalysis(tol=1e-10)),
        "adaptive": AdaptiveDiscriminantAnalysis(random_state=0),
    }
    scores = []
    for seed in range(repeats):
        if size is None:
            X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
        else:
            X, y = draw(rng, "normal", (size,) * 3, P, LAST[data])
            X += 1.5 * np.eye(P)[y]
        scores.append([accuracy(model, X, y, seed) for model in models.values()])
    lda, qda, adaptive = 100 * np.mean(scores, axis=0)
    return {"LDA": lda, "QDA": qda, "adaptive": adaptive, "behind": np.fmax(lda, qda) - adaptive}


if __name__ == "__main__":
    repeats = 1 if options(__doc__).quick else 20
    cells = grid(data=["iris", "wine", "breast_cancer", "digits"])
    table = simulate(compare, repeats, cells + grid(data=LAST, size=[20, 50, 200]))
    show("Accuracy in %, and points behind the better of LDA and QDA", table, index=False)
    print(
        f"On average {table.behind.mean():.2f} points behind; over one in {sum(table.behind > 1)}"
    )
