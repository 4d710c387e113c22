"""Engel's (1857) budgets of 235 Belgian households: food spending against income."""

from statsmodels.datasets import engel

import formulaq as fq

data = engel.load_pandas().data.rename(columns={"foodexp": "food"})
fit = fq.quantreg("food ~ income", data, tau=[0.1, 0.5, 0.9], cov_type="robust")
print(fit.summary())
