"""Rows as blocks, and computations as passes over them, whether in memory or on Dask."""

from formulaq.rows.block import Block, joined
from formulaq.rows.memory import MemoryRows, whole
from formulaq.rows.order import quantiles
from formulaq.rows.passes import Rows, Task, scan, together, total
from formulaq.rows.products import weighted_gram, whitened_lengths
from formulaq.rows.rank import cholesky_whitener
