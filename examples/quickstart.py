"""Do three grape cultivars share a covariance matrix? Uses scikit-learn's wine data."""

from sklearn.datasets import load_wine

from covhomog import HomogeneityTest

wine = load_wine(as_frame=True)
frame = wine.data.assign(cultivar=wine.target_names[wine.target])
columns = ["alcohol", "malic_acid", "flavanoids", "color_intensity"]

test = HomogeneityTest(random_state=0).fit(frame.groupby("cultivar")[columns])
print(test.summary())
