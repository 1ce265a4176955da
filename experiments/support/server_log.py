"""A server's own log, as a witness for the ledger."""

import re
import time
import uuid
from collections.abc import Callable

PATIENCE_SECONDS = 60


def whole_log(get: Callable[[str], object], read: Callable[[], str]) -> str:
    """Returns the log, once it has the lines of every request that was answered.

    SGLang logs a batch after it answers, and a thread copies the lines later still. Every
    scheduler must answer /server_info, so that request's line comes after all of theirs.
    """
    path = f"/server_info?{uuid.uuid4().hex}"
    get(path)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while path not in (log := read()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the server did not log {path}")
        time.sleep(0.01)
    return log


def prefilled_in(log: str) -> int:
    return sum(map(int, re.findall(r"#new-token: (\d+)", log)))
