"""The warnings that go with the classical criteria's F."""

import numpy as np

from covhomog._utils.notes import Bearing, Notes
from covhomog._utils.typing import Floats, Ints
from covhomog._utils.words import format_pvalue
from covhomog.equality._box import box_m, corrected

# Chosen: the classical criteria get a warning where Box's M is this significant, as is customary.
UNEQUAL_MATRICES_PVALUE = 0.001


def warn_of_pooling(covariances: Floats, dfs: Floats | Ints, notes: Notes) -> None:
    counts = np.rint(dfs).astype(np.intp)
    box = corrected(float(box_m(covariances, counts)), counts, covariances.shape[-1]).pvalue
    if box < UNEQUAL_MATRICES_PVALUE:
        notes.warn(
            "unequal matrices",
            f"Box's M rejects equal covariance matrices ({format_pvalue(box)}), though "
            "heavy tails alone can make it do so.",
            "This criterion assumes one matrix, and in unequal groups its p-value can be "
            'far off without it. check_homogeneity says whether it is here, and method="zhang" '
            "does not assume one.",
            bearing=Bearing.UNRELIABLE,
        )


def warn_of_roys_bound(notes: Notes) -> None:
    notes.warn_if_rejected(
        "upper bound", "Roy's F is an upper bound, so it rejects too often.", "Use another method."
    )
