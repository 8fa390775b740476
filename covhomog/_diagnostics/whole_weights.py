"""Weights that are whole numbers, and so may be counts of rows."""

import numpy as np

from covhomog._reading.rows import Reading
from covhomog._utils.notes import Note


def find_whole_weights(reading: Reading) -> list[Note]:
    if "weights" not in reading.side:
        return []
    used = reading.side["weights"].values[reading.data.codes >= 0]
    if not (len(used) and np.ptp(used) > 0 and np.all(used == used.round())):
        return []
    text = (
        "The weights are whole numbers. They were taken as sampling weights, so a weight of 2 is "
        "not two rows. If they are counts of rows, repeat each row that often, and pass no weights."
    )
    return [Note.fact("whole_weights", text)]
