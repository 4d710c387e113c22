"""Quantile regression: api -> solver -> inference -> results."""
