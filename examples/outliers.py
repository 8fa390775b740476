"""Two mistyped rows distort every classical figure. The robust test finds both."""

from sklearn.datasets import load_iris

from covhomog import check_homogeneity

iris = load_iris(as_frame=True)
frame = iris.data.assign(species=iris.target_names[iris.target])
frame.loc[[7, 64], iris.feature_names] *= 10  # entered in millimetres

report = check_homogeneity(frame, "species", random_state=0)
print(report)

again = check_homogeneity(frame.drop(index=report.outliers[:2]), "species", random_state=0)
print(
    f"\nWithout the two farthest rows: p = {again.pvalue:.2g}, effect size {again.effect_size:.2f}"
)
