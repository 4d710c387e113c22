"""What other packages' table builders ask of a fit."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import pandas as pd

_SUMMARY_COL_LAMBDA = ("statsmodels.iolib.summary2", "<lambda>")


def _row(member: str, pattern: str) -> Callable[[Any], str]:
    return lambda fit: format(getattr(fit, member), pattern)


SUMMARY_COL_ROWS = {
    "N": _row("nobs", "d"),
    "Pseudo R-squared": _row("prsquared", ".4f"),
    "Quantile": _row("tau", "g"),
}


def with_effects_for_summary_col(params: pd.Series, effects: list[str]) -> pd.Series:
    """summary_col(fixed_effects=["k"]) offers no hook: a lambda of its own looks for "C(k)" among
    the labels of `params`. That lambda alone is shown such a label for each absorbed effect."""
    reader = sys._getframe(2)
    if (reader.f_globals.get("__name__"), reader.f_code.co_name) != _SUMMARY_COL_LAMBDA:
        return params
    return params.reindex([*params.index, *(f"C({name})" for name in effects)])


@dataclass(frozen=True, eq=False)
class TableColumn:
    """Estimates at one quantile that are no fit, with what tables read of a fit."""

    table: pd.DataFrame  # as a fit's tidy()
    tau: float
    nobs: int
    response: str
    cov_type: str
    dropped: ClassVar[list[str]] = []
    default_model_infos: ClassVar = {name: SUMMARY_COL_ROWS[name] for name in ("N", "Quantile")}

    def _column(self, name: str) -> pd.Series:
        return self.table.set_index("term")[name].rename_axis(None)

    params = property(lambda self: self._column("estimate"))
    bse = property(lambda self: self._column("std_error"))
    tvalues = property(lambda self: self._column("statistic"))
    pvalues = property(lambda self: self._column("pvalue"))

    @property
    def model(self) -> SimpleNamespace:
        return SimpleNamespace(endog_names=self.response, exog_names=self.table["term"].tolist())

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """At the level that it was made with."""
        return self.table

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        return self.table.set_index("term")[["lower", "upper"]].rename_axis(None)


def by_quantile(tidy: pd.DataFrame, nobs: int, response: str, cov_type: str) -> list[TableColumn]:
    return [
        TableColumn(tidy[tidy["tau"] == tau], float(tau), nobs, response, cov_type)
        for tau in tidy["tau"].unique()
    ]


class TableView:
    """A fit in maketables' plug-in format. It has no `params`, `bse` or `pvalues`, or maketables
    would take it for a statsmodels result and leave tau out."""

    __maketables_stat_labels__: ClassVar = {"tau": "Quantile", "pseudo_r2": "Pseudo R²"}

    def __init__(self, fit: Any, effects: list[str], cluster: str | None) -> None:
        self._fit = fit
        self.__maketables_default_stat_keys__ = ["tau", "N"] + ["pseudo_r2"] * hasattr(
            fit, "prsquared"
        )
        self.__maketables_depvar__ = fit.model.endog_names
        self.__maketables_fixef_string__ = "+".join(effects) or None
        self.__maketables_vcov_info__ = {"vcov_type": fit.cov_type, "clustervar": cluster}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "pvalue": "p"}
        names |= {"lower": "ci95l", "upper": "ci95u"}
        table = self._fit.tidy(0.05).set_index("term").rename(columns=names)
        return table.loc[~table.index.isin(self._fit.dropped), list(names.values())]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "tau":
            return f"{self._fit.tau:g}"
        members = {"N": "nobs", "pseudo_r2": "prsquared", "ll": "llf", "se_type": "cov_type"}
        members |= {name: name for name in ("aic", "bic", "df_model", "df_resid", "objective")}
        return getattr(self._fit, members[key], None) if key in members else None
