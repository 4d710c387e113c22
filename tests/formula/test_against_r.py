"""Generated formulas span the space of R's model.matrix."""

import numpy as np
import pytest

from formulaq.formula import open_design
from tests.data import recorded
from tests.oracles.formulas import DIFFERENT, frame, probes

DATA = frame()
pytestmark = pytest.mark.filterwarnings("ignore::formulaq.DataWarning")


def space(formula):
    design = open_design(formula, DATA, {})
    X = design.matrix.X.T
    vectors, sizes, _ = np.linalg.svd(X / np.maximum(np.linalg.norm(X, axis=0), 1e-6), False)
    basis = vectors[:, sizes > 1e-9]
    return len(X), basis.shape[1], ((basis.T @ probes(len(DATA))[design.index]) ** 2).sum(axis=0)


@pytest.mark.parametrize("case", recorded("formulas"), ids=lambda case: case["formula"])
def test_the_columns_span_rs_space(case):
    n, rank, explained = space(case["formula"])
    if case["formula"] in DIFFERENT:
        assert rank == case["rank"] + 1
    else:
        assert (n, rank) == (case["n"], case["rank"])
        np.testing.assert_allclose(explained, case["explained"], rtol=1e-6, atol=1e-9)


def test_r_accepted_enough_of_them():
    assert len(recorded("formulas")) > 400
