"""A program written against a release gets the same numbers, labels and seeded draws today."""

from pathlib import Path

import pytest

from tests.released import calls
from tests.released.compare import differences

RECORDED = calls.read(Path(__file__).with_name("0.1.0.json.gz"))


@pytest.mark.parametrize("name", RECORDED)
def test_a_call_gives_what_it_gave_in_0_1_0(name):
    assert differences(calls.outcome(name), RECORDED[name]) == []
