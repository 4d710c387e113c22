"""Robust location and covariance: api -> weight functions -> solver -> inference -> results."""
