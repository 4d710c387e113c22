"""The result of `decompose`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_critical
from formulaq._types import Floats
from formulaq.errors import UnavailableError
from formulaq.quantile.inference.base import around, ratio, tidy_columns
from formulaq.report import decomposition
from formulaq.report.adapters import TableColumn, TableView, by_quantile
from formulaq.report.style import Style
from formulaq.report.summary import Summary
from formulaq.storage.files import SaveableFields

_EFFECTS = ["total", "structure", "composition"]
# From the three quantiles: the reference's, the counterfactual and the other group's.
_DIFFERENCES = np.array([[-1, 0, 1], [0, -1, 1], [-1, 1, 0]]).T


@dataclass(eq=False, repr=False)
class Decomposition(SaveableFields):
    """The gap between two groups at each quantile: total = structure + composition.

    Iteration gives the effects at each tau, as statsmodels' `summary_col` takes them.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import anes96
    >>> gap = fq.decompose("income ~ age + educ", anes96.load_pandas().data, group="vote", n_boot=0)
    >>> gap.effects.shape
    (9, 3)
    """

    _taus: Floats
    _fitted: Floats  # taus x the three quantiles
    _observed: Floats  # taus x groups
    _draws: Floats  # of `_fitted`
    _groups: list[str]
    _nobs: int
    _alpha: float
    _facts: dict[str, str]
    _notes: list[str]
    _response: str

    def _table(self, values: Floats, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self._taus, name="tau"), columns, copy=True)

    def _errors(self) -> Floats:
        if not len(self._draws):
            return np.full(self._fitted.shape, np.nan)
        errors = np.std(self._draws @ _DIFFERENCES, axis=0, ddof=1)
        # Draws that all agree, as on a heap, measure nothing.
        return np.where(errors > 1e-11 * np.abs(self._fitted).max(), errors, np.nan)

    @property
    def effects(self) -> pd.DataFrame:
        """By tau: total, structure and composition."""
        return self._table(self._fitted @ _DIFFERENCES, _EFFECTS)

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._table(self._errors(), _EFFECTS)

    @property
    def quantiles(self) -> pd.DataFrame:
        """The model's for the reference, the counterfactual and the other group, and as a check
        the two groups' sample quantiles."""
        columns = ["reference", "counterfactual", "other", "reference_sample", "other_sample"]
        return self._table(np.c_[self._fitted, self._observed], columns)

    @property
    def nobs(self) -> int:
        """The rows of both groups."""
        return self._nobs

    @property
    def notes(self) -> list[str]:
        """What the summary says below its tables."""
        return list(self._notes)

    def conf_int(self, alpha: float | None = None, *, uniform: bool = False) -> pd.DataFrame:
        """Confidence limits for the effects.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the call.
        uniform : bool
            Whether each effect's limits must hold at all taus at once.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by (tau, effect).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> gap = fq.decompose("foodexp ~ income", data, 0.5, group=data.index % 2, n_boot=20)
        >>> gap.conf_int().shape
        (3, 2)
        """
        if not len(self._draws):
            raise UnavailableError("Intervals need draws, and n_boot was 0.")
        alpha, errors = _checks.significance(alpha, self._alpha), self._errors()
        critical = t_critical(alpha, len(self._draws) - 1)
        if _checks.flag("uniform", uniform):
            deviations = np.nan_to_num(np.abs((self._draws - self._fitted) @ _DIFFERENCES) / errors)
            largest = np.quantile(deviations.max(axis=1), 1 - alpha, axis=0, method="weibull")
            critical = np.maximum(critical, largest)
        limits = around(self._fitted @ _DIFFERENCES, critical * errors)
        index = pd.MultiIndex.from_product([self._taus, _EFFECTS], names=["tau", "effect"])
        return pd.DataFrame(limits.reshape(-1, 2), index, ["lower", "upper"])

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """All effects and their inference, at full precision.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            A row for each tau and effect: estimate, std_error, statistic, pvalue, lower, upper.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> gap = fq.decompose("foodexp ~ income", data, 0.5, group=data.index % 2, n_boot=20)
        >>> gap.tidy()["effect"].tolist()
        ['total', 'structure', 'composition']
        """
        estimates, errors = (self._fitted @ _DIFFERENCES).ravel(), self._errors().ravel()
        limits = np.full((len(estimates), 2), np.nan)
        if len(self._draws):
            limits = self.conf_int(alpha).to_numpy()
        df = max(len(self._draws) - 1, 1)
        labels = {"tau": self._taus.repeat(3), "effect": _EFFECTS * len(self._taus)}
        columns = tidy_columns(estimates, errors, ratio(estimates, errors), limits, df)
        return pd.DataFrame(labels | columns)

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        stars: bool = True,
    ) -> Summary:
        """A table to print or export.

        Parameters
        ----------
        labels, digits, stars
            As in `QuantileFit.summary`.

        Returns
        -------
        Summary
            The effects by tau, and the model's quantiles beside the sample's.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> gap = fq.decompose("foodexp ~ income", data, group=data.index % 2, n_boot=0)
        >>> print(gap.summary().as_text().splitlines()[0])
        Decomposition of quantile gaps
        """
        style = Style.of(_EFFECTS, _EFFECTS, labels, None, None, None, digits, stars)
        return decomposition.summarise(
            self.tidy(), self.quantiles, self._groups, self._facts, self.notes, style
        )

    def plot(self, *, alpha: float | None = None, uniform: bool = True, ax: Any = None) -> Any:
        """Plot each effect across tau, with its band.

        Parameters
        ----------
        alpha, uniform
            As in `conf_int`.
        ax : array of matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        numpy.ndarray
            Three panels, on one scale.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> gap = fq.decompose("foodexp ~ income", data, group=data.index % 2, n_boot=0)
        >>> [panel.get_title() for panel in gap.plot()]
        ['total', 'structure', 'composition']
        """
        level = f"{100 * (1 - _checks.significance(alpha, self._alpha)):g}%"
        limits = self.tidy().set_index(["tau", "effect"])[["lower", "upper"]]
        limits = self.conf_int(alpha, uniform=uniform) if len(self._draws) else limits
        band = f"{level} {'uniform band' if uniform else 'intervals'}"
        return decomposition.plot(self.effects, limits, band, f"gap in {self._response}", ax)

    def __iter__(self) -> Iterator[TableColumn]:
        tidy = self.tidy().rename(columns={"effect": "term"})
        return iter(by_quantile(tidy, self._nobs, self._response, "bootstrap"))

    def to_list(self) -> list[TableView]:
        """The effects as `maketables.ETable` asks for them.

        Returns
        -------
        list
            A view for each tau.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> len(fq.decompose("foodexp ~ income", data, group=data.index % 2, n_boot=0).to_list())
        9
        """
        return [TableView(column, [], None) for column in self]

    def __repr__(self) -> str:
        return f"<Decomposition: {self._facts['Gap']}>\n{self.effects.to_string(max_rows=20)}"
