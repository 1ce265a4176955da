import pytest

from cpt_sgl.doctor import stopwatch
from tests.support.real import CHUNKED, running


@pytest.fixture(scope="session")
def qwen(tiny_qwen):
    """Modules that use it join the xdist group "qwen", so that it starts once."""
    with running(tiny_qwen, "server.splice=true", CHUNKED) as server:
        yield server


@pytest.fixture
def short_stopwatch(monkeypatch):
    """For tests of the doctor's other checks, which need not wait for steady rates."""
    monkeypatch.setattr(stopwatch, "MOST_STEPS", stopwatch.FEWEST_STEPS)
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 1)
