"""Type aliases used across the package."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
NanPolicy: TypeAlias = Literal["raise", "omit"]
FimlPolicy: TypeAlias = Literal["raise", "omit", "fiml"]
