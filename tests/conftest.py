import pytest
from hypothesis import HealthCheck, settings

import polars_ms

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=8,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def bmt():
    return polars_ms.datasets.bmt()


@pytest.fixture(scope="session")
def sir():
    return polars_ms.datasets.sir_cont()
