"""Calls of what 0.2.0 added. `python -m tests.released.calls_0_2`, on its commit, records them."""

from pathlib import Path

import numpy as np
import pandas as pd

import formulaq as fq
from formulaq.sklearn import EllipticEnvelope, QuantileRegressor, RobustCov
from tests.released.calls import NEW, NUMERIC, TWO, fit, outcome, rows, write

ESTIMATES = "params nobs status cov_type predict(new) resid"
ERRORS = f"{ESTIMATES} tidy() cov_params() summary() get_margeff().tidy()"
LASSO = f"{ESTIMATES} strength selected objective summary()"
COVARIANCE = "location cov partial_corr distances outliers() outliers(new=new) summary()"
COMPONENTS = "loadings eigenvals scores cutoffs outliers transform(new)"
DRAWS = {"cov_type": "bootstrap", "n_boot": 30, "seed": 7}


def asked(make, questions):
    def call():
        known = {"result": make(), "new": NEW.assign(d=1.0)}
        found = {question: eval(f"result.{question}", known) for question in questions.split()}
        return {k: pd.DataFrame(v) if isinstance(v, np.ndarray) else v for k, v in found.items()}

    return call


def on_rows(function, formula, *arguments, **keywords):
    def make():
        data = rows().assign(d=lambda d: d.z + d.w, ended=lambda d: d.w > 0.8, day=np.arange(400))
        return function(formula, data, *arguments, **keywords)

    return make


def covariance(**keywords):
    return lambda: fq.robust_cov(rows(), "~ x + z + w", **keywords)


def fitted(estimator):
    data = rows().dropna()
    return lambda: estimator.fit(data[NUMERIC], data.y)


ESTIMATORS = {
    "inverse": (fq.iv_quantreg, "y ~ x | d ~ z", {}, "first_stage"),
    "smoothed": (fq.iv_quantreg, "y ~ x | d ~ z", {"method": "smoothed"}, "bandwidth"),
    "powell": (fq.censored_quantreg, "y ~ x + z", {"right": 10}, "objective"),
    "peng-huang": (fq.censored_quantreg, "y ~ x + z", {"event": "ended"}, ""),
    "unconditional": (fq.unconditional_quantreg, "y ~ x + z | g", {}, "bandwidth"),
    "moments": (fq.moments_quantreg, "y ~ x + z | firm", {}, "location scale"),
    "jackknife": (fq.moments_quantreg, "y ~ x + z | firm", {"jackknife": "day"}, ""),
    "robust": (fq.quantreg, "y ~ x + I(x^2) + g", {"cov_type": "robust"}, "design_matrix(new)"),
    "constrained": (fq.quantreg, "y ~ x + z", {"constraints": "x + z = 1, x >= 0"}, "binding"),
}
SETTINGS = {
    "": {},
    " weighted": {"weights": "w"},
    " clustered": {"cluster": "firm"},
    " drawn": DRAWS,
}
CALLS = {
    **{
        name + label: asked(on_rows(function, formula, TWO, **given | more), f"{ERRORS} {own}")
        for name, (function, formula, given, own) in ESTIMATORS.items()
        for label, more in SETTINGS.items()
    },
    **{
        f"lasso {rule}": asked(fit("y ~ x + z + w + g", penalty=fq.Lasso(rule)), LASSO)
        for rule in ("pivotal", "bic", "cv", 0.05)
    },
    "selection": asked(
        fit("y ~ x + z + w", penalty=fq.Lasso(exempt="z")), "post_selection().tidy()"
    ),
    "path": asked(
        on_rows(fq.lasso_path, "y ~ x + z + w"), "strengths params.values objective.values"
    ),
    "noncrossing": asked(fit("y ~ x + z", [0.5, 0.51, 0.52], noncrossing=True), ERRORS),
    "tests": asked(fit("y ~ x + z"), "t_test('x=2').tidy() f_test('x=2') test_constant_spread()"),
    "decomposition": asked(
        on_rows(fq.decompose, "y ~ x + z", group="ended", n_boot=5, seed=1),
        "tidy() quantiles conf_int(uniform=True) summary()",
    ),
    **{
        name: asked(covariance(method=name), COVARIANCE) for name in ("mcd", "mrcd", "ogk", "rocke")
    },
    "em": asked(covariance(method="t", missing="em"), "location cov distances"),
    "components": asked(lambda: covariance()().pca(2), COMPONENTS),
    "regressor": asked(fitted(QuantileRegressor(alpha=0.1)), "coef_ intercept_ get_params()"),
    "estimator": asked(fitted(RobustCov()), "location_ covariance_ get_params()"),
    "envelope": asked(fitted(EllipticEnvelope()), "offset_ get_params()"),
}

if __name__ == "__main__":
    recorded = {name: outcome(call) for name, call in CALLS.items()}
    write(Path(__file__).with_name("0.2.0.json.gz"), recorded)
