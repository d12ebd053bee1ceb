import pytest
from hypothesis import settings

import smbayes as smb

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def mroz():
    return smb.datasets.load_mroz()


@pytest.fixture
def banks():
    return smb.datasets.simulate_five_equations(600, seed=3)
