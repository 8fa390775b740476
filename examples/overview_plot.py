"""Draw the report's overview for the iris data. Usage: overview_plot.py [file.png]"""

import sys

from sklearn.datasets import load_iris

from covhomog import check_homogeneity

iris = load_iris(as_frame=True)
report = check_homogeneity(iris.data, iris.target_names[iris.target], random_state=0)

path = sys.argv[1] if len(sys.argv) > 1 else "overview.png"
report.plot().savefig(path, dpi=90)
print(f"Wrote {path}")
