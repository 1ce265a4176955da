"""Puts a seeded sample of small faults into the code that makes numbers, and counts those caught.

Each fault meets every unit test that runs its line, the quickest first, until one fails. It
changes a copy, never the checkout.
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
from dataclasses import dataclass
from itertools import chain, islice
from multiprocessing.connection import wait
from pathlib import Path
from random import Random
from typing import Any

from experiments.support.mutants import Mutant, mutants_of
from experiments.support.reach import Reach

PACKAGE = Path("cpt_sgl")
PARTS = {
    "program": (
        *("programs", "backend", "search/round.py", "search/progress.py", "search/writing.py"),
        *("search/extraction.py", "search/lanes.py"),
    ),
    "coordinator": ("methods/cpt/coordinator.py", "methods/cpt/broadcast.py", "methods/rounds.py"),
    "blackboard": ("blackboard",),
    "admission": ("admission", "client/admission.py", "client/lanes.py"),
    "costs": ("cost", "client/ledger.py"),
    "verdicts": (
        *("evaluation/verdicts.py", "evaluation/intervals.py", "evaluation/metrics.py"),
        *("report/pairing.py", "standing.py"),
    ),
}
TARGET = 0.9
# A test hangs, which catches the fault, if it takes three times as long and this much more.
HANG_SECONDS = 40
# Tests are collected in batches of growing length, since most faults fail one of the first.
FIRST_BATCH, BATCH_GROWTH = 12, 4
# So many trials first run without their fault, to show that a copy passes.
CONTROLS, CONTROL_TESTS = 6, 40
# Imported once, since each trial is a fork of this process.
LIBRARIES = (
    *("pytest", "hypothesis", "hydra", "numpy", "torch", "transformers", "aiohttp", "sglang"),
    *("sglang.srt.plugins.hook_registry", "sentence_transformers", "matplotlib.figure", "sympy"),
    *("scipy.stats", "datasets", "openai", "fastapi"),
)


@dataclass(frozen=True)
class Trial:
    # Each test, with the seconds that it took without a fault.
    tests: dict[str, float]
    # None runs the tests on the code as it is.
    mutant: Mutant | None


def main() -> int:
    parser = ArgumentParser("python -m experiments.mutation", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/mutation"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sample", type=int, default=150, help="how many faults to try")
    parser.add_argument("--part", action="append", choices=PARTS)
    options = parser.parse_args()
    part_of = {path: part for part in options.part or PARTS for path in _files(part)}
    with ProcessPoolExecutor() as processes:
        every = list(chain(*processes.map(mutants_of, part_of, chunksize=8)))
    sample = Random(options.seed).sample(every, min(options.sample, len(every)))
    reach = Reach.measure(PACKAGE, options.output)
    trials = [Trial(reach.tests_for(mutant.path, mutant.line), mutant) for mutant in sample]
    os.environ["HF_HUB_OFFLINE"] = "1"  # Or each trial would look for the embedder.
    for library in LIBRARIES:
        importlib.import_module(library)
    reached = [trial for trial in trials if trial.tests]
    controls = [dict(islice(trial.tests.items(), CONTROL_TESTS)) for trial in reached[:CONTROLS]]
    for trial, has_failed in _run([Trial(tests, None) for tests in controls]):
        if has_failed:
            sys.exit(f"these tests fail without any fault: {' '.join(trial.tests)}")
    caught = [trial.mutant for trial, has_failed in _run(reached) if has_failed and trial.mutant]
    # Only now, since it imports the package, of which each trial must import its own copy.
    from experiments.support.harness import Findings

    findings = Findings(options.output)
    missed = sorted(_described(each) for each in sample if each not in caught)
    findings.table(["not caught", "the line as changed"], missed)
    counts = [Counter(part_of[each.path] for each in group) for group in (every, sample, caught)]
    rows = [(part, *(count[part] for count in counts)) for part in counts[0]]
    rows.append(("all", *(count.total() for count in counts)))
    findings.table(["part", "possible faults", "drawn", "caught"], rows)
    findings.at_least("caught", len(caught) / len(sample), TARGET, "{:.1%}")
    return findings.finish()


def _files(part: str) -> Iterator[Path]:
    for path in map(PACKAGE.joinpath, PARTS[part]):
        yield from [path] if path.is_file() else sorted(path.rglob("*.py"))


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
    flags.append(f"--basetemp={folder / 'tmp'}")
    left, size, code = list(trial.tests), FIRST_BATCH, 0
    while left and not code:
        signal.alarm(5 * HANG_SECONDS)
        batch = _Batch({test: trial.tests[test] for test in left[:size]})
        files = sorted({test.partition("::")[0] for test in batch.seconds})
        code = pytest.main([*flags, *files], plugins=[batch])
        if code == pytest.ExitCode.NO_TESTS_COLLECTED:
            code = 0
        left, size = left[size:], size * BATCH_GROWTH
    shutil.rmtree(folder)
    os._exit(code)


@dataclass(eq=False)
class _Batch:
    """A pytest plugin that runs these tests in this order, and ends the process if one hangs.

    pytest cannot find every test by its id, and that error would count as a caught fault.
    """

    seconds: dict[str, float]

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        by_id = {item.nodeid: item for item in items}
        items[:] = [by_id[test] for test in self.seconds if test in by_id]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        signal.alarm(round(3 * self.seconds[nodeid]) + HANG_SECONDS)


def _described(mutant: Mutant) -> tuple[str, str]:
    line = mutant.source().splitlines()[mutant.line - 1].strip().replace("|", r"\|")
    return f"{mutant.path.relative_to(PACKAGE)}:{mutant.line}", f"`{line}`"


if __name__ == "__main__":
    sys.exit(main())
