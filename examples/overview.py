"""
Do my groups share a covariance matrix?
=======================================

One call gives the verdict, says how the groups differ and what to do next, and draws it.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_iris

from covhomog import check_homogeneity

iris = load_iris(as_frame=True)
report = check_homogeneity(iris.data, iris.target_names[iris.target], random_state=0)
print(report)

report.plot()
plt.show()
