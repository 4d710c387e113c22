"""Values for each row, of the fit or of new data, on the user's index."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats
from formulaq.formula import Design, ModelMatrix, table_for_new


def by_row(
    design: Design,
    function: Callable[[Floats], Floats],
    columns: pd.Index,
    what: str,
    new: Any = None,
) -> pd.DataFrame:
    """`function` takes and gives variables x rows."""

    def values(matrix: ModelMatrix) -> Floats:
        return function(matrix.X).T

    if new is None:
        return design.require_rows(what).table(values, columns)
    return table_for_new(design, new, values, columns)


def per_row(
    design: Design, function: Callable[[Floats], Floats], name: str, new: Any = None
) -> pd.Series:
    return by_row(design, lambda X: np.array(function(X))[None], pd.Index([name]), name, new)[name]
