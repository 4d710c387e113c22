"""The lasso at a sequence of strengths."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Column, Floats
from formulaq.doubts import gathered
from formulaq.errors import ArgumentError, ArgumentTypeError, UnknownKeyError
from formulaq.formula import caller_namespace, frames, open_design
from formulaq.quantile.inference.base import Inference, NoErrors
from formulaq.quantile.model import Settings
from formulaq.quantile.models.lasso import Lasso, checked_strengths, lasso_model, penalised_rows
from formulaq.quantile.models.strength import usual_strengths
from formulaq.quantile.results.fits import QuantileFit
from formulaq.report import quantile_plots
from formulaq.storage import regression
from formulaq.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LassoPath(Saveable):
    """Fits at falling strengths. ``path[strength]`` is one of them, and iteration gives each.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import stackloss
    >>> path = fq.lasso_path("STACKLOSS ~ .", stackloss.load_pandas().data, strengths=[0.2, 0.5])
    >>> [len(fit.selected) for fit in path], path[0.2].strength
    ([0, 2], 0.2)
    """

    def __init__(self, inference: Inference) -> None:
        self._inference = inference

    def __getstate__(self) -> dict[str, Any]:
        return regression.stored(self._inference, list(range(len(self))))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._inference = regression.restored(stored)[0]

    def _drop_rows(self) -> None:
        self._inference = self._inference.without_rows()

    def __len__(self) -> int:
        return len(self._inference.model.solutions)

    def __iter__(self) -> Iterator[QuantileFit]:
        return (QuantileFit(self._inference, [at]) for at in range(len(self)))

    def __getitem__(self, strength: float) -> QuantileFit:
        (wanted,), strengths = checked_strengths([strength]), self.strengths
        at = int(np.abs(strengths - wanted).argmin())
        if abs(strengths[at] - wanted) > 1e-12 * wanted:
            raise UnknownKeyError(
                f"There is no fit at strength {strength!r}. Take one from path.strengths, as in "
                f"path[path.strengths[{at}]], which is {strengths[at]:.6g}."
            )
        return QuantileFit(self._inference, [at])

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._inference.model.taus[0]

    @property
    def strengths(self) -> Floats:
        """From the greatest to the least."""
        return np.array([fit.strength for fit in self])

    @property
    def params(self) -> pd.DataFrame:
        """Terms x strengths."""
        model, strengths = self._inference.model, pd.Index(self.strengths, name="strength")
        return pd.DataFrame(model.term_params(range(len(self))).T, model.term_names, strengths)

    @property
    def objective(self) -> pd.Series:
        """The sum of check losses at each strength, without the penalty."""
        return pd.Series([fit.objective for fit in self], self.params.columns)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each penalised coefficient against the strength, and name the first to enter.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import stackloss
        >>> fq.lasso_path("STACKLOSS ~ .", stackloss.load_pandas().data).plot().get_xscale()
        'log'
        """
        entered = list(dict.fromkeys(term for fit in self for term in fit.selected))
        return quantile_plots.along_the_path(self.params.loc[entered], self.tau, ax)

    def __repr__(self) -> str:
        selected = [len(fit.selected) for fit in self]
        table = self.objective.to_frame("objective").assign(selected=selected)
        formula = self._inference.model.design.spec.text[:60]
        return f"<LassoPath {formula!r}, tau {self.tau:g}>\n{table.to_string(max_rows=30)}"


def lasso_path(
    formula: str,
    data: Any,
    tau: float = 0.5,
    strengths: Iterable[float] | None = None,
    *,
    standardize: bool = True,
    exempt: str | Sequence[str] = (),
    weights: Column = None,
    missing: str = "drop",
    n_jobs: int | None = None,
) -> LassoPath:
    """Fit the exact lasso at many strengths, each starting from the last.

    Parameters
    ----------
    formula, data
        As in `quantreg`.
    tau : float
        One quantile.
    strengths : sequence of float, optional
        By default 30, falling from the least that selects nothing.
    standardize, exempt
        As in `Lasso`.
    weights, missing, n_jobs
        As in `quantreg`.

    Returns
    -------
    LassoPath
        The fits, from the greatest strength to the least.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import stackloss
    >>> fq.lasso_path("STACKLOSS ~ .", stackloss.load_pandas().data).params.shape
    (4, 30)
    """
    (tau, *others), _ = _checks.quantiles(tau)
    if others:
        raise ArgumentError("lasso_path() takes one tau. Call it for each.")
    if strengths is not None and not isinstance(strengths, Iterable):
        raise ArgumentTypeError(f"strengths must be a sequence of numbers, not {strengths!r}.")
    given = None if strengths is None else sorted(set(checked_strengths(strengths)), reverse=True)
    if given == []:
        raise ArgumentError("strengths is empty. Leave it out for the usual ones.")
    frames.refuse_dask(data, "lasso_path()")
    penalty, settings = Lasso(0.0, standardize, exempt), Settings(n_jobs=n_jobs)
    namespace = caller_namespace()
    with own_threads(n_jobs), gathered() as doubts:
        design = open_design(formula, data, namespace, missing=missing, wide=True, weights=weights)
        rows = penalised_rows(design, penalty, settings)
        empty = rows.empty(tau)
        steps = list(rows.path(tau, given or usual_strengths(rows, empty), empty))
        model = lasso_model(design, rows, penalty, [tau] * len(steps), steps, "", settings, doubts)
    return LassoPath(Inference(model, NoErrors()))
