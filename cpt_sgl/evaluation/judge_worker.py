"""The judge's child process: a line of two answers in, a line with the verdict out."""

import json
import logging
import os
import re
import resource
import signal
import sys
from functools import lru_cache
from typing import Any

import psutil
from math_verify import LatexExtractionConfig, parse, verify
from sympy import Basic, I

CPU_SECONDS = 3.0
EXTRA_MEMORY = 512 * 2**20
OVER_LIMIT = 3

_SEPARATOR = r"(?:,\\!|\{,\}|\\,|\\ |,| )"
_GROUPED = re.compile(rf"-?[1-9]\d{{0,2}}(?:{_SEPARATOR}\d{{3}})+(?:\.\d+)?")
_EITHER_SIGN = re.compile(r"\\(?:pm|mp)(?![A-Za-z])|±")
_TEX_SEPARATOR = re.compile(r"(?<=\d)(?:,\\!|\{,\}|\\,)\s*(?=\d{3}(?!\d))")


def equal(gold: str, answer: str) -> bool:
    return any(
        verify(first, second, timeout_seconds=None, raise_on_error=True)
        for first in _readings(gold)
        for second in _readings(answer)
    )


@lru_cache(maxsize=1024)
def _readings(text: str) -> list[Any]:
    text = _TEX_SEPARATOR.sub("", " ".join(text.strip("$ \n").split()))
    # `100,200` may be a number or a list; `1,000` can only be a number.
    forms = [text]
    if _GROUPED.fullmatch(text):
        forms = [re.sub(_SEPARATOR, "", text)]
        if "," in text and ",0" not in text:
            forms.append(text.replace(",", ", "))
    if _EITHER_SIGN.search(text):
        # math-verify reads a ± only outside fractions and roots.
        forms.append(", ".join(_with_signs(text, *signs) for signs in ("+-", "-+")))
    return [_parse(form) for form in forms]


def _with_signs(text: str, upper: str, lower: str) -> str:
    return _EITHER_SIGN.sub(lambda sign: lower if sign[0] == r"\mp" else upper, text)


def _parse(text: str) -> list[Any]:
    found = parse(
        f"$\\boxed{{{text}}}$",
        [LatexExtractionConfig(boxed_match_priority=0)],
        extraction_mode="first_match",
        parsing_timeout=None,
    )
    # math-verify takes i for a variable.
    return [
        value.xreplace({s: I for s in value.free_symbols if str(s) == "i"})
        if isinstance(value, Basic)
        else value
        for value in found
    ]


def _serve() -> None:
    limit = psutil.Process().memory_info().vms + EXTRA_MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    for line in sys.stdin:
        # Unhandled, this timer's signal kills us wherever we are.
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        try:
            verdict = "equal" if equal(*json.loads(line)) else "different"
        except (MemoryError, OverflowError, RecursionError):
            os._exit(OVER_LIMIT)
        except Exception:  # SymPy raises all sorts for things that it cannot compare.
            verdict = "different"
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(verdict, flush=True)
    os._exit(0)


def main() -> None:
    """Serve from a fork, so that replacing one that hit a limit needs no new imports."""
    logging.disable(logging.CRITICAL)
    equal(r"\frac{1+\sqrt{2}}{3}, 2^{3}", "0.5, x")
    while True:
        if os.fork() == 0:
            _serve()
        if os.wait()[1] == 0:
            return
        print("limit", flush=True)


if __name__ == "__main__":
    main()
