import gc
import sys

import pytest
from hypothesis import settings

import smbayes as smb

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Compiling leaves millions of objects, which the default threshold would keep searching.
gc.set_threshold(100_000, 20, 50)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def mroz():
    return smb.datasets.load_mroz()


@pytest.fixture
def banks():
    return smb.datasets.simulate_five_equations(600, seed=3)
