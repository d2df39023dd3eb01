"""Where the tests find models and data."""

import os
from pathlib import Path

import pytest


@pytest.fixture
def models():
    return Path(__file__).parents[2] / "examples" / "models"


@pytest.fixture
def data():
    if not os.environ.get("BOXMIN_DATA"):
        pytest.skip("BOXMIN_DATA does not name the public collections")
    return Path(os.environ["BOXMIN_DATA"])
