"""Before LDA: check the classes inside a pipeline, or let the test choose LDA or QDA."""

from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from covhomog import AdaptiveDiscriminantAnalysis, HomogeneityCheck

X, y = load_wine(return_X_y=True, as_frame=True)

check = HomogeneityCheck(on_reject="ignore", random_state=0)
lda = make_pipeline(check, LinearDiscriminantAnalysis()).fit(X, y)
print(lda[0].test_.summary())

adaptive = AdaptiveDiscriminantAnalysis(random_state=0).fit(X, y)
print(f"\nThe test chooses {type(adaptive.estimator_).__name__}.")
for name, model in [("LDA", lda), ("adaptive", adaptive)]:
    print(f"Cross-validated accuracy, {name}: {cross_val_score(model, X, y).mean():.3f}")
