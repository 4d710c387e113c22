"""A small class for each `cov_type`, all with the interface in `base.py`."""

# Defining a method is what offers it to users.
from formulaq.quantile.inference import analytic, bootstrap, iid, rank_score, robust
