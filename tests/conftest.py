import os

import pytest
from hypothesis import settings

from tests import data

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def engel():
    return data.real("engel")


@pytest.fixture
def frame():
    return data.made_up(400)
