import re
from contextlib import ExitStack
from unittest.mock import patch

import pytest

from cpt_sgl.blackboard import notes
from cpt_sgl.doctor import stopwatch
from cpt_sgl.server import launch
from tests.support.real import CHUNKED, running
from tests.support.warm_start import WarmSubprocess

SHORT_NOTE = r"- \(type=insight\) [A-Za-z ]{11}\.\n"


@pytest.fixture(scope="session")
def qwen(tiny_qwen):
    """Each worker starts it once."""
    with ExitStack() as stack:
        with patch.object(launch, "subprocess", WarmSubprocess):
            server = stack.enter_context(running(tiny_qwen, "server.splice=true", CHUNKED))
        yield server


@pytest.fixture
def short_stopwatch(monkeypatch):
    """For tests of the doctor's other checks, which need not wait for steady rates."""
    monkeypatch.setattr(stopwatch, "MOST_STEPS", stopwatch.FEWEST_STEPS)
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 1)


@pytest.fixture(scope="module", autouse=True)
def warm_servers():
    with patch.object(launch, "subprocess", WarmSubprocess):
        yield


@pytest.fixture
def short_notes(monkeypatch):
    """The tiny model fills the real grammar with random bytes, which takes 330 decode steps."""
    monkeypatch.setattr(notes, "grammar", lambda close: SHORT_NOTE + re.escape(close))
