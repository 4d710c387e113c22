"""Linear combinations of the coefficients, each tested alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_critical, t_pvalue
from formulaq._types import Floats
from formulaq.quantile.inference.base import Inference, around, ratio, tidy_columns
from formulaq.quantile.inference.wald import Restrictions, read_hypothesis


@dataclass(frozen=True, eq=False, repr=False)
class TTest:
    """Linear combinations of the coefficients, each with its t test. The names are statsmodels'.

    Attributes
    ----------
    hypotheses : list of str
        What was tested, in words.
    effect, sd : numpy.ndarray
        The estimate of each left side, and its standard error.
    tvalue : numpy.ndarray
        The estimate less the right side, over the error.
    df_denom : numpy.ndarray
        The degrees of freedom.
    alpha : float
        That of the fit.
    """

    hypotheses: list[str]
    effect: Floats
    sd: Floats
    tvalue: Floats
    df_denom: Floats
    alpha: float

    @property
    def statistic(self) -> Floats:
        """The same as `tvalue`."""
        return self.tvalue

    @property
    def pvalue(self) -> Floats:
        """Two-sided. For one hypothesis it is a number, as in statsmodels."""
        return np.squeeze(t_pvalue(self.tvalue, self.df_denom))[()]

    def conf_int(self, alpha: float | None = None) -> Floats:
        """Confidence limits for the combinations.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the fit.

        Returns
        -------
        numpy.ndarray
            Hypotheses x (lower, upper).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.t_test("income").conf_int().round(3).tolist()
        [[0.537, 0.584]]
        """
        critical = t_critical(_checks.significance(alpha, self.alpha), self.df_denom)
        return around(self.effect, critical * self.sd)

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """The tests as a table.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            By hypothesis: estimate, std_error, statistic, pvalue, lower and upper.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.t_test("income = 0.5").tidy().index.tolist()
        ['income = 0.5']
        """
        limits = self.conf_int(alpha)
        columns = tidy_columns(self.effect, self.sd, self.tvalue, limits, self.df_denom)
        return pd.DataFrame(columns, pd.Index(self.hypotheses, name="hypothesis"))

    summary = summary_frame = tidy

    def __repr__(self) -> str:
        return self.tidy().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.tidy().to_html()


def t_test(inference: Inference, positions: Sequence[int], given: Restrictions) -> TTest:
    inference.require_covariance("A t test")
    model, loadings = inference.model, inference.model.term_loadings
    positions, across, values, labels, _ = read_hypothesis(model, positions, given)
    effects = across @ np.nan_to_num(model.term_params(positions)).ravel()
    errors, dfs = np.empty((2, len(across)))
    for number, row in enumerate(across.reshape(len(across), len(positions), -1)):
        used = row.any(axis=1)
        own, factors = np.array(positions)[used].tolist(), row[used].reshape(1, -1)
        if np.isnan(model.params[own]).any():
            effects[number] = np.nan
        errors[number] = np.sqrt(inference.covariance(loadings, own, factors)[0, 0].clip(0))
        dfs[number] = inference.df_denom(loadings, own, factors)
    return TTest(
        labels, effects, errors, ratio(effects - values, errors), dfs, inference.method.alpha
    )
