"""Members that other packages' results have, and what to write here instead."""

from typing import TYPE_CHECKING

from formulaq.errors import UnavailableError

_INSTEAD = {
    "fit": "the result as it is: quantreg(formula, data, tau=0.9) has fitted already",
    "fit_regularized": "quantreg(formula, data, penalty=fq.Lasso())",
    "summary2": "summary()",
    "summary_frame": "tidy()",
    "get_robustcov_results": "with_cov('robust'), or with_cov(cluster=...)",
    "wald_test_terms": "wald_test('a = 0, b = 0')",
    "load": "fq.load(path)",
    "q": "tau",
    "iterations": "n_iter",
    "history": "options=fq.SolverOptions(monitor=True) in the fit",
    "exog": "design_matrix()",
    **dict.fromkeys(("rsquared", "rsquared_adj", "pseudo_rsquared"), "prsquared"),
    **dict.fromkeys(("fvalue", "f_pvalue"), "f_test('a = 0, b = 0')"),
    **dict.fromkeys(("compare_f_test", "compare_lr_test"), "fq.anova(small, large)"),
    **dict.fromkeys(("HC0_se", "HC1_se", "HC2_se", "HC3_se"), "with_cov('robust').bse"),
    **dict.fromkeys(("normalized_cov_params", "vcov"), "cov_params()"),
    **dict.fromkeys(("ssr", "mse_resid", "rho"), "objective, the summed check loss"),
    **dict.fromkeys(("coef", "coef_", "coefficients", "intercept_"), "params"),
    **dict.fromkeys(("se", "std_errors"), "bse"),
    **dict.fromkeys(("residuals", "resid_pearson"), "resid"),
    **dict.fromkeys(("fitted", "fitted_values"), "fittedvalues"),
    **dict.fromkeys(("margins", "margeff"), "get_margeff()"),
    "confint": "conf_int()",
}


class OtherSpellings:
    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> object:
            if name in _INSTEAD:
                raise UnavailableError(f"A formulaq result has no {name}. Use {_INSTEAD[name]}.")
            # Python also comes here when a member raises UnavailableError, which must get through.
            return object.__getattribute__(self, name)
