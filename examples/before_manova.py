"""Before MANOVA: the same difference is harmless in equal groups, and harmful in unequal ones."""

import numpy as np

from covhomog import check_homogeneity

rng = np.random.default_rng(0)

for controls, patients in [(80, 80), (135, 25)]:
    scores = np.vstack([rng.normal(0, 1, (controls, 3)), rng.normal(0, 1.8, (patients, 3))])
    arms = ["control"] * controls + ["patient"] * patients
    report = check_homogeneity(scores, arms, random_state=0)
    print(f"\n{controls} controls and {patients} patients: p = {report.pvalue:.2g}")
    print(f"MANOVA would reject {report.manova_size:.0%} of true hypotheses at the 5% level.")
    print(report.recommendation)
