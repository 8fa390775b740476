"""From "the matrices differ" to how: only in overall size, only in the variances, or in more?"""

from sklearn.datasets import load_wine

from covhomog import CommonComponentsTest, CorrelationTest, HomogeneityTest, ProportionalityTest

wine = load_wine(as_frame=True)
frame = wine.data.assign(cultivar=wine.target_names[wine.target])
cultivars = frame.groupby("cultivar")[["total_phenols", "flavanoids", "proanthocyanins"]]

# From the simplest pattern to two weaker ones. The first that is not rejected describes the data.
for kind in (HomogeneityTest, ProportionalityTest, CorrelationTest, CommonComponentsTest):
    print(kind(random_state=0).fit(cultivars).summary(), end="\n\n")
