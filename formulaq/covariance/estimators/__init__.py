"""A file for each estimator of location and covariance, all with the interface in `base.py`."""
