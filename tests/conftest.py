import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def lab_data():
    folder = os.environ.get("QCODES_PARITY_LAB_DATA")
    if not folder:
        pytest.skip("QCODES_PARITY_LAB_DATA does not name the folder of measured data")
    return Path(folder)
