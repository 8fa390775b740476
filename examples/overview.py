"""
Do my groups share a covariance matrix?
=======================================

One call gives the verdict, says whether a MANOVA is safe and why the groups differ, and draws it.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_iris

from covhomog import check_homogeneity

iris = load_iris(as_frame=True)
species = iris.target_names[iris.target]
report = check_homogeneity(iris.data, species, purpose="manova", random_state=0)
print(report)

report.plot()
plt.show()
