"""Do three grape cultivars share a covariance matrix? Uses scikit-learn's wine data."""

from sklearn.datasets import load_wine

from covhomog import check_homogeneity

wine = load_wine(as_frame=True)
frame = wine.data.assign(cultivar=wine.target_names[wine.target])
columns = ["alcohol", "magnesium", "total_phenols", "flavanoids"]

print(check_homogeneity(frame.groupby("cultivar")[columns], random_state=0))
