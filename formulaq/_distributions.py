"""The few distribution functions needed, from scipy.special, which loads faster than stats."""

from statistics import NormalDist
from typing import Any

import numpy as np

NORMAL = NormalDist()


def t_critical(alpha: float, df: Any) -> Any:
    from scipy.special import stdtrit

    return -stdtrit(df, alpha / 2)


def t_pvalue(statistic: Any, df: Any) -> Any:
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistic))


def f_pvalue(statistic: float, df_num: float, df_denom: float) -> float:
    from scipy.special import fdtrc

    return float(fdtrc(df_num, df_denom, statistic))


def chi2_cdf(x: Any, df: float) -> Any:
    from scipy.special import chdtr

    return chdtr(df, x)


def chi2_above(share: Any, df: float) -> Any:
    """The value that `share` of the distribution exceeds."""
    from scipy.special import chdtri

    return chdtri(df, share)


def f_critical(alpha: float, df_num: float, df_denom: float) -> float:
    from scipy.special import chdtri, fdtri

    if df_denom == float("inf"):
        return float(chdtri(df_num, alpha)) / df_num
    return float(fdtri(df_num, df_denom, 1 - alpha))
