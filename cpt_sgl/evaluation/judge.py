"""Whether two answers are equal, decided in a child process under time and memory limits.

A time-out in this process would need signals, which work in the main thread only, and cannot
interrupt one long multiplication.
"""

import atexit
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from cpt_sgl.errors import CptError

Verdict = Literal["equal", "different", "limit"]

REMEMBERED = 16_384
_INTEGER = re.compile(r"-?(?:[0-9]{1,3}|[1-9][0-9]{3,99})")
_LETTER = re.compile(r"[A-Z]")


class Fingerprint(NamedTuple):
    # Answers with the same form are read alike.
    form: str
    # Equal answers share one of these, unless one of them has None.
    keys: tuple[int, ...] | None


class _Worker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[str] | None = None

    def ask(self, *question: object) -> Any:
        with self._lock:
            try:
                line = self._exchange(json.dumps(question))
            except BaseException:
                self.stop()  # Or the answer still to come would be taken for the next one's.
                raise
            with suppress(ValueError):
                return json.loads(line)
            self.stop()
            raise CptError("the grading process ended unexpectedly")

    def start(self) -> subprocess.Popen[str]:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "cpt_sgl.evaluation.judge_worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
        return self._process

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            if process.poll() is None:
                os.killpg(process.pid, 9)
            process.communicate()

    def forget(self) -> None:
        """Drops the worker in a forked child, which must not share its parent's pipes."""
        self._lock, self._process = threading.Lock(), None

    def _exchange(self, line: str) -> str:
        process = self.start()
        if process.poll() is not None:
            self.stop()
            process = self.start()
        print(line, file=process.stdin, flush=True)
        return process.stdout.readline().strip() if process.stdout else ""


_worker = _Worker()
atexit.register(_worker.stop)
os.register_at_fork(after_in_child=_worker.forget)


def compare(gold: str, answer: str, *, strict: bool = False) -> Verdict:
    """Compares two answers, in either order and from any thread. `strict` is for votes."""
    if gold == answer:
        return "equal"
    if _INTEGER.fullmatch(gold) and _INTEGER.fullmatch(answer):
        return "equal" if int(gold) == int(answer) else "different"
    if _LETTER.fullmatch(gold) and _LETTER.fullmatch(answer):
        return "different"
    return _ask(min(gold, answer), max(gold, answer), strict)


def is_tractable(answer: str) -> bool:
    """Tells whether an answer can be compared within the limits of time and memory.

    Tried once, so that a monster does not hit the limit again against every other answer.
    """
    return bool(_LETTER.fullmatch(answer)) or compare("1", answer) != "limit"


@lru_cache(maxsize=REMEMBERED)
def fingerprint(answer: str) -> Fingerprint:
    if _INTEGER.fullmatch(answer):
        return Fingerprint(str(int(answer)), (key_of_number(int(answer)),))
    match _worker.ask(answer):
        case [form, keys]:
            return Fingerprint(form, keys and tuple(keys))
    return Fingerprint(answer, None)


def key_of_number(value: complex) -> int:
    """Ignores the rounding error that is left where terms cancel."""
    return hash((round(float(value.real), 60), round(float(value.imag), 60)))


def warm_up() -> None:
    """Starts the worker now, so that its start is not counted in a problem's latency."""
    _ask("1", "x", False)


@lru_cache(maxsize=REMEMBERED)
def _ask(first: str, second: str, strict: bool) -> Verdict:
    found = _worker.ask(first, second, strict)
    if found == "limit":
        return "limit"
    return "equal" if found else "different"
