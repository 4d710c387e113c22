"""Array aliases. Matrices of data are stored with one contiguous row per variable."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Column: TypeAlias = str | ArrayLike | None  # a column's name, a Series or an array
Seed: TypeAlias = "int | np.random.Generator | None"
