"""Every kind of public object that a release pickled opens, and answers as it did."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest

from formulaq.storage.plain import FORMAT_VERSION
from tests.released import calls
from tests.released.compare import differences
from tests.stored.objects import answers

HERE = Path(__file__).parent
STORED, EXPECTED = {}, {}
for version in range(1, FORMAT_VERSION + 1):
    stored = gzip.decompress((HERE / f"format_{version}_objects.pickle.gz").read_bytes())
    STORED |= {f"{name}, {version}": value for name, value in pickle.loads(stored).items()}
    expected = calls.read(HERE / f"format_{version}_objects.json.gz")
    EXPECTED |= {f"{name}, {version}": value for name, value in expected.items()}

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


@pytest.mark.parametrize("name", STORED)
def test_an_object_of_any_format_opens_whole_and_can_be_stored_again(name):
    if b"pandas" in STORED[name] and pd.__version__.startswith("2."):
        pytest.skip("holds frames that pandas 3 pickled")
    loaded = pickle.loads(STORED[name])
    for value in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert differences(without_advice(answers(value)), without_advice(EXPECTED[name])) == []


def without_advice(found):
    """The note on unequal slopes is written when it is read, and gives today's advice."""
    if not (isinstance(found, dict) and "notes" in found):
        return found
    return found | {"notes": [note.split(" The errors are then")[0] for note in found["notes"]]}
