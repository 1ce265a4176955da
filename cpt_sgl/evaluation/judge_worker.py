"""The judge's child process: a line with a question in, a line with its answer out, both JSON."""

import json
import os
import resource
import signal
import sys

import psutil

from cpt_sgl.evaluation.comparison.equality import equal
from cpt_sgl.evaluation.fingerprints import fingerprint

CPU_SECONDS = 3.0
EXTRA_MEMORY = 512 * 2**20
OVER_LIMIT = 3


def _serve() -> None:
    limit = psutil.Process().memory_info().vms + EXTRA_MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    for line in sys.stdin:
        # Unhandled, this timer's signal kills us wherever we are.
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        question = json.loads(line)
        try:
            found = fingerprint(*question) if len(question) == 1 else equal(*question)
        except (MemoryError, OverflowError, RecursionError):
            os._exit(OVER_LIMIT)
        except Exception:  # SymPy raises all sorts for things that it cannot compare.
            found = False
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(found), flush=True)
    os._exit(0)


def main() -> None:
    """Serves from a fork, so that replacing one that hit a limit needs no new imports."""
    equal(r"\frac{1+\sqrt{2}}{3}, 2^{3}", "0.5, x", False)
    equal("(x + 1)^2", "x^2 + 2x + 1", False)
    while True:
        if os.fork() == 0:
            _serve()
        if os.wait()[1] == 0:
            return
        print(json.dumps("limit"), flush=True)


if __name__ == "__main__":
    main()
