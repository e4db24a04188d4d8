import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A search's path must not depend on the tests before it. HZ_COMPILED=always tests the other one.
os.environ.setdefault("HZ_COMPILED", "never")


@pytest.fixture
def compiled(monkeypatch):
    """Cells are pruned in machine code from the start."""
    monkeypatch.setenv("HZ_COMPILED", "always")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's networks, sets and problems, beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder
