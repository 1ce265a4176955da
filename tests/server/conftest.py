import pytest

from tests.support.real import CHUNKED, running


@pytest.fixture(scope="session")
def qwen(tiny_qwen):
    """Modules that use it join the xdist group "qwen", so that it starts once."""
    with running(tiny_qwen, "server.splice=true", CHUNKED) as server:
        yield server
