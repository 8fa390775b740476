"""A grouped DataFrame with two factors: do the cells differ, and where?"""

import numpy as np
from sklearn.datasets import load_diabetes

from covhomog import StepDownTest, check_homogeneity

frame = load_diabetes(as_frame=True, scaled=False).frame
frame["sex"] = frame["sex"].astype(int)
frame["band"] = np.where(frame["age"] < 50, "under 50", "50 or over")
cells = frame.groupby(["sex", "band"])[["bmi", "bp", "s3"]]

print(check_homogeneity(cells, random_state=0))
print()
print(StepDownTest(calibration="permutation", random_state=0).fit(cells).summary())
