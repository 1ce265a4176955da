"""Puts a seeded sample of small faults into the package, and counts how many the unit tests catch.

Each fault meets the quickest tests that run its line. It changes a copy, never the checkout.
"""

import importlib
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from multiprocessing.connection import wait
from pathlib import Path
from random import Random
from typing import Any

from experiments.support.mutants import Mutant, mutants_of
from experiments.support.reach import Reach

PACKAGE = Path("cpt_sgl")
TARGET = 0.85
# A fault is also caught if the tests take twice their time and this much more.
HANG_SECONDS = 52
# So many trials first run without their fault, to show that a copy passes.
CONTROLS = 6
# Imported once, since each trial is a fork of this process.
LIBRARIES = (
    *("pytest", "hypothesis", "hydra", "numpy", "torch", "transformers", "aiohttp", "sglang"),
    *("sglang.srt.plugins.hook_registry", "sentence_transformers", "matplotlib.figure", "sympy"),
    *("scipy.stats", "datasets", "openai", "fastapi"),
)


@dataclass(frozen=True)
class Trial:
    tests: Sequence[str]
    # None runs the tests on the code as it is.
    mutant: Mutant | None
    time_limit: int


def main() -> int:
    parser = ArgumentParser("python -m experiments.mutation", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/mutation"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sample", type=int, default=300, help="how many faults to try")
    parser.add_argument("--part", action="append", help="a folder or file of the package")
    parser.add_argument("--seconds", type=int, default=4, help="of tests for each fault")
    options = parser.parse_args()
    files = sorted({path for part in options.part or [""] for path in _files(part)})
    if not files:
        parser.error(f"--part names nothing in {PACKAGE}")
    with ProcessPoolExecutor() as processes:
        every = list(chain(*processes.map(mutants_of, files, chunksize=8)))
    sample = Random(options.seed).sample(every, min(options.sample, len(every)))
    reach = Reach.measure(PACKAGE, options.output)
    limit = 2 * options.seconds + HANG_SECONDS
    trials = [Trial(reach.tests_for(m.path, m.line, options.seconds), m, limit) for m in sample]
    os.environ["HF_HUB_OFFLINE"] = "1"  # Or each trial would look for the embedder.
    for library in LIBRARIES:
        importlib.import_module(library)
    reached = [trial for trial in trials if trial.tests and not _is_dangerous(trial)]
    controls = [replace(trial, mutant=None) for trial in reached[:CONTROLS]]
    for trial, has_failed in _run(controls):
        if has_failed:
            sys.exit(f"these tests fail without any fault: {' '.join(trial.tests)}")
    caught = [trial.mutant for trial, has_failed in _run(reached) if has_failed and trial.mutant]
    # Only now, since it imports the package, of which each trial must import its own copy.
    from experiments.support.harness import Findings

    findings = Findings(options.output)
    missed = sorted(_described(each) for each in sample if each not in caught)
    findings.table(["not caught", "the line as changed"], missed)
    tested = [trial.mutant for trial in reached if trial.mutant]
    groups = (every, sample, tested, caught)
    counts = [Counter(each.path.parts[1] for each in group) for group in groups]
    rows = [(part, *(count[part] for count in counts)) for part in counts[0]]
    rows.append(("all", *(count.total() for count in counts)))
    findings.table(["part", "possible faults", "drawn", "met a unit test", "caught"], rows)
    findings.at_least("caught", len(caught) / len(sample), TARGET, "{:.1%}")
    return findings.finish()


def _files(part: str) -> list[Path]:
    path = PACKAGE / part
    return [path] if path.is_file() else sorted(path.rglob("*.py"))


def _is_dangerous(trial: Trial) -> bool:
    """A fault in `killpg` could end all of the user's processes. It counts as not caught."""
    return trial.mutant is not None and "killpg" in _described(trial.mutant)[1]


def _run(trials: Sequence[Trial]) -> Iterator[tuple[Trial, bool]]:
    """Yields each trial with whether its tests failed. One runs on each core."""
    waiting, running = list(trials), dict[Any, tuple[Any, Trial]]()
    with tempfile.TemporaryDirectory(prefix="cpt-mutants-") as scratch:
        while waiting or running:
            while waiting and len(running) < len(os.sched_getaffinity(0)):
                trial, folder = waiting.pop(), Path(scratch, str(len(waiting)))
                process = multiprocessing.get_context("fork").Process(
                    target=_test, args=(trial, folder)
                )
                process.start()
                running[process.sentinel] = process, trial
            for sentinel in wait(list(running), timeout=1):
                process, trial = running.pop(sentinel)
                process.join()
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # Whatever it has started.
                yield trial, process.exitcode != 0


def _test(trial: Trial, folder: Path) -> None:
    """Ends the process with pytest's exit code."""
    import pytest

    os.setsid()
    signal.alarm(trial.time_limit)
    copy = shutil.copytree(PACKAGE, folder / PACKAGE)
    shutil.copytree("conf", copy / "conf")
    if trial.mutant is not None:
        (folder / trial.mutant.path).write_text(trial.mutant.source(), encoding="utf-8")
    sys.path.insert(0, str(folder))
    # For the grader's process, and others that the tests start.
    os.environ |= {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
    # SGLang has imported our plugin's entry point, from the checkout.
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE.name]:
        del sys.modules[name]
    if not Path(str(importlib.import_module(PACKAGE.name).__file__)).is_relative_to(folder):
        raise RuntimeError("the checkout was imported in place of its copy")
    with Path(os.devnull).open("w") as silence:
        os.dup2(silence.fileno(), sys.stdout.fileno())
        os.dup2(silence.fileno(), sys.stderr.fileno())
    flags = ["-x", "-n0", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
    code = pytest.main([*flags, f"--basetemp={folder / 'tmp'}", *trial.tests])
    shutil.rmtree(folder)
    os._exit(code)


def _described(mutant: Mutant) -> tuple[str, str]:
    line = mutant.source().splitlines()[mutant.line - 1].strip().replace("|", r"\|")
    return f"{mutant.path.relative_to(PACKAGE)}:{mutant.line}", f"`{line}`"


if __name__ == "__main__":
    sys.exit(main())
