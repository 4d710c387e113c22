"""Average marginal effects: linear combinations of the coefficients, so their errors are exact."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Bools, Floats
from formulaq.doubts import doubt, gathered, worded
from formulaq.errors import CollinearityWarning, UnavailableError
from formulaq.formula import in_memory, margins
from formulaq.quantile.inference.base import Inference, ratio, tidy_columns
from formulaq.quantile.model import Model
from formulaq.report.adapters import TableColumn, TableView, by_quantile
from formulaq.report.quantile_tables import Layout, summarise
from formulaq.report.style import Style, Terms
from formulaq.report.summary import Summary
from formulaq.storage.files import SaveableFields


@dataclass(eq=False, repr=False)
class MarginalEffects(SaveableFields):
    """What `QuantileFit.get_margeff` gives.

    Iteration gives the effects at each tau, as statsmodels' `summary_col` takes them.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fits = fq.quantreg("foodexp ~ log(income)", engel.load_pandas().data, [0.1, 0.9])
    >>> fits.get_margeff().tidy()[["tau", "term"]].to_numpy().tolist()
    [[0.1, 'income'], [0.9, 'income']]
    """

    _table: pd.DataFrame
    _single: bool
    _alpha: float
    _nobs: int
    _response: str
    _cov_type: str
    _facts: dict[str, str]
    _notes: list[str]

    def __iter__(self) -> Iterator[TableColumn]:
        return iter(by_quantile(self._table, self._nobs, self._response, self._cov_type))

    def _by_term(self, name: str) -> pd.Series:
        return self._table.set_index("term" if self._single else ["tau", "term"])[name].copy()

    @property
    def margeff(self) -> pd.Series:
        """The effects, by variable; for a set, by (tau, variable)."""
        return self._by_term("estimate")

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self._by_term("std_error")

    def tidy(self) -> pd.DataFrame:
        """All effects and their inference, at full precision.

        Returns
        -------
        pandas.DataFrame
            A row for each tau and term: estimate, std_error, statistic, pvalue, lower, upper.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.get_margeff().tidy()["estimate"].round(2).tolist()
        [0.56]
        """
        return self._table.copy()

    summary_frame = tidy

    def summary(
        self, *, full: bool = False, labels: Mapping[str, str] | None = None, keep: Terms = None,
        drop: Terms = None, order: Terms = None, digits: int | None = None, stars: bool = True,
    ) -> Summary:  # fmt: skip
        """A table to print or export.

        Parameters
        ----------
        full, labels, keep, drop, order, digits, stars
            As in `QuantileFit.summary`.

        Returns
        -------
        Summary
            Prints as text, and exports to LaTeX, HTML, Markdown and CSV.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> print(fit.get_margeff().summary().as_text().splitlines()[0])
        Average marginal effects
        """
        terms, bare = self._table["term"].unique().tolist(), self._cov_type == "none"
        style = Style.of(terms, terms, labels, keep, drop, order, digits, stars)
        layout = Layout(style, None if bare else "errors", self._alpha, bare)
        in_full, title = _checks.flag("full", full) or self._single, "Average marginal effects"
        return summarise(list(self), title, self._facts, self._notes, layout, in_full, {})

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
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> len(fit.get_margeff().to_list())
        1
        """
        return [TableView(column, [], None) for column in self]

    def __repr__(self) -> str:
        return repr(self.summary())


def marginal_effects(
    inference: Inference, positions: list[int], at: Mapping[str, object], alpha: float,
    single: bool, notes: list[str],
) -> MarginalEffects:  # fmt: skip
    model, has_errors = inference.model, inference.has_covariance
    with own_threads(model.n_jobs), gathered() as doubts:
        names, loadings, constants = _combinations(model, at)
    tables = []
    for position in positions:
        known = ~np.isnan(constants)
        estimates = inference.estimates(loadings, position) + constants
        errors, limits = np.nan * estimates, np.full((len(names), 2), np.nan)
        df: Floats | int = inference.df
        if has_errors:
            errors[known] = inference.errors(loadings, position)[known]
            limits = inference.limits(loadings, position, alpha) + constants[:, None]
            df = inference.combination_df(loadings, position)
        values = tidy_columns(estimates, errors, ratio(estimates, errors), limits, df)
        tables.append(pd.DataFrame({"tau": model.taus[position], "term": names} | values))
    facts = model.facts(positions)
    if at:
        facts["At"] = ", ".join(f"{name} = {value}" for name, value in at.items())
    facts["Std. errors"] = cov_type = "none"
    if has_errors:
        facts["Std. errors"] = inference.method.assumption(inference.n_clusters)
        cov_type = inference.method.cov_type
    return MarginalEffects(
        pd.concat(tables, ignore_index=True), single, alpha, model.nobs,
        model.design.spec.response_name, cov_type, facts, [*worded(doubts, False), *notes],
    )  # fmt: skip


def _combinations(model: Model, at: Mapping[str, object]) -> tuple[list[str], Floats, Floats]:
    """Each effect is its loadings times the coefficients, plus a constant: NaN if it is unknown."""
    found = margins(in_memory(model.design, "get_margeff()"), at)
    shown = np.zeros(len(model.columns), dtype=bool)
    shown[model.terms] = True
    # After a selection, only the exempt terms have estimates that hold.
    found = [one for one in found if not np.nan_to_num(one.change[:-1][~shown]).any()]
    if not found:
        raise UnavailableError("The formula has no variable that could have a marginal effect.")
    names, changes = [one.name for one in found], np.array([one.change for one in found])
    loadings = np.nan_to_num(changes[:, :-1])
    constants = np.where(np.isnan(changes).any(axis=1), np.nan, changes[:, -1])
    if (unknown := _needs_dropped_terms(model, loadings)).any():
        constants[unknown] = np.nan
        doubt(
            f"{_checks.listing(np.array(names)[unknown])}: no marginal effect, since the data "
            "cannot tell it from that of other terms.",
            CollinearityWarning,
        )
    if any(one.is_contrast for one in found):
        doubt("The effect of a level is the change from its factor's reference level.", None)
    columns = np.array(model.columns)
    unmoved = columns[shown & ~loadings.any(axis=0) & (columns != "Intercept")]
    if len(unmoved) and not at:
        doubt(f"These terms are in no effect: {_checks.listing(unmoved)}.", None)
    return names, loadings, constants


def _needs_dropped_terms(model: Model, loadings: Floats) -> Bools:
    dependencies = model.coordinates.dependencies
    rounding = 1e-6 * np.abs(loadings) @ np.abs(dependencies)
    return (np.abs(loadings @ dependencies) > rounding).any(axis=1)
