"""Before MANOVA: check the assumptions, then compare the means without the one that fails."""

from sklearn.datasets import load_wine

from covhomog import MardiaTest, MeansTest, check_homogeneity

wine = load_wine(as_frame=True)
frame = wine.data.assign(cultivar=wine.target_names[wine.target])
cultivars = frame.groupby("cultivar")[["alcohol", "total_phenols", "hue"]]

print(check_homogeneity(cultivars, random_state=0).recommendation, end="\n\n")
print(MardiaTest(random_state=0).fit(cultivars).summary(), end="\n\n")

means = MeansTest(random_state=0).fit(cultivars)
print(means.summary(), end="\n\n")
print(means.differences_.drop(columns="raw_pvalue").round(3).to_string(index=False))
