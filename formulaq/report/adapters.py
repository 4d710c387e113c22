"""What other packages' table builders ask of a fit."""

import sys
from collections.abc import Callable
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


class TableView:
    """A fit in maketables' plug-in format. It has no `params`, `bse` or `pvalues`, or maketables
    would take it for a statsmodels result and leave tau out."""

    __maketables_stat_labels__: ClassVar = {"tau": "Quantile", "pseudo_r2": "Pseudo R²"}
    __maketables_default_stat_keys__: ClassVar = ["tau", "N", "pseudo_r2"]

    def __init__(self, fit: Any, effects: list[str], cluster: str | None) -> None:
        self._fit = fit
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
