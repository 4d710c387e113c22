"""The tests that one fit and a set both have."""

from formulaq._threads import own_threads
from formulaq.quantile.inference import wald
from formulaq.quantile.inference.spread_test import constant_spread
from formulaq.quantile.inference.t_test import TTest, t_test
from formulaq.quantile.results.estimates import Count, Flags, Names, Number, Table
from formulaq.quantile.results.particulars import Particulars


class Hypotheses(Particulars[Table, Number, Count, Flags, Names]):
    def wald_test(self, constraints: wald.Restrictions) -> wald.WaldTest:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        constraints : str, sequence of str, array or (R, q)
            Such as ``"x1 = x2, x3 = 0"``. In a set a term stands for itself at every tau, and
            ``"x[0.9] = x[0.1]"`` picks quantiles. Matrices mean ``R @ params = q``.

        Returns
        -------
        WaldTest
            The joint test.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.wald_test("income = 0.5").pvalue < 0.001
        True
        """
        return wald.written_test(self._inference, self._positions, constraints)

    def test_constant_spread(self) -> wald.WaldTest:
        """Test that the spread of the errors is constant, as ``cov_type="iid"`` assumes.

        This is Machado and Santos Silva's test: the check losses are regressed on the fitted
        values, their squares and any weights. A set pools the losses of its quantiles.

        Returns
        -------
        WaldTest
            The F test of that regression.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.test_constant_spread().pvalue < 0.001
        True
        """
        self._require("The test of the spread", self._model.has_likelihood)
        model = self._model.at(self._positions)
        with own_threads(model.n_jobs):
            rows = model.problem("test_constant_spread()").rows
            return rows.run(constant_spread(model.solutions, model.design.counts.positive))[0]

    def f_test(self, r_matrix: wald.Restrictions) -> wald.WaldTest:
        """`wald_test`, by statsmodels' name.

        Parameters
        ----------
        r_matrix : str, sequence of str, array or (R, q)
            As in `wald_test`.

        Returns
        -------
        WaldTest
            The joint test.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.f_test([[0, 1]]).df_num
        1
        """
        return self.wald_test(r_matrix)

    def t_test(self, r_matrix: wald.Restrictions) -> TTest:
        """Estimate and test linear combinations of the coefficients, each alone.

        Parameters
        ----------
        r_matrix : str, sequence of str, array or (R, q)
            As in `wald_test`.

        Returns
        -------
        TTest
            With an entry for each combination; in a set, for each at each tau.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.t_test("Intercept + 1000 * income = 600").effect.round(1).tolist()
        [641.7]
        """
        return t_test(self._inference, self._positions, r_matrix)
