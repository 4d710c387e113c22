"""A program written against a release gets the same numbers, labels and seeded draws today."""

import re
from pathlib import Path

import pytest

from tests.released import calls, calls_0_2
from tests.released.compare import differences

RECORDED = calls.read(Path(__file__).with_name("0.1.0.json.gz"))
RECORDED_0_2 = calls.read(Path(__file__).with_name("0.2.0.json.gz"))
# 0.1.0 took the cluster sandwich's window from residuals that were not centred.
CORRECTED = ("cluster", "effects cluster")
ERRORS = "bse|values|tidy|conf_int|summary|cov_params|prediction|test|to_list|contrast"
# These were doubtful in silence, or had a warning without a flag.
DOUBTFUL = "boston|weights|zero weights kept|effects.*|.* effects"


@pytest.mark.parametrize("name", RECORDED)
def test_a_call_gives_what_it_gave_in_0_1_0(name):
    found, expected = calls.outcome(calls.CALLS[name]), RECORDED[name]
    if name in CORRECTED:
        for question in filter(re.compile(f"(?!fitted).*({ERRORS})").match, expected["result"]):
            found["result"][question] = expected["result"][question]
    if re.fullmatch(DOUBTFUL, name):
        found["warnings"] = sorted({*found["warnings"], "InferenceWarning"})
        expected["warnings"] = sorted({*expected["warnings"], "InferenceWarning"})
        found["result"]["status"] = released_flags(found["result"]["status"])
    assert differences(found, expected) == []


@pytest.mark.parametrize("name", RECORDED_0_2)
def test_a_call_gives_what_it_gave_in_0_2_0(name):
    assert differences(calls.outcome(calls_0_2.CALLS[name]), RECORDED_0_2[name]) == []


def released_flags(status):
    if isinstance(status, int):
        return status & 63
    return status | {"values": list(map(released_flags, status["values"]))}
