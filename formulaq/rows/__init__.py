"""Rows as blocks, and computations as passes over them, whether in memory or on Dask."""
