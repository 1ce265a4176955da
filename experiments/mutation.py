"""Puts a seeded sample of small faults into the code behind published numbers, one at a time, and
counts how many the unit tests catch. It changes a copy, never the checkout."""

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
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from random import Random
from typing import Any

from experiments.support.mutants import Mutant, mutants_of

# For each part, the quick tests of it. Slower ones may catch more, and are left out.
PARTS = {
    "admission/capacity.py": ("capacity", "scheduler"),
    "cost": ("prices", "seconds", "sizes"),
    "forecast": ("replay", "forecast_parts", "rows", "workloads"),
    "runtime/sharing/members.py": ("members",),
    "methods/attempt.py": ("attempt",),
}
PACKAGE = Path("cpt_sgl")
TARGET = 0.85
# A fault that makes the tests hang is caught too.
SECONDS = 60
# Imported once, since each trial is a fork of this process.
LIBRARIES = (
    *("pytest", "hypothesis", "hydra", "numpy", "torch", "transformers", "aiohttp", "sglang"),
    "sglang.srt.plugins.hook_registry",
)


@dataclass(frozen=True)
class Trial:
    part: str
    # None runs the tests on the code as it is.
    mutant: Mutant | None


def main() -> int:
    parser = ArgumentParser("python -m experiments.mutation", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/mutation"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sample", type=int, default=300, help="how many faults to try")
    parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
    options = parser.parse_args()
    parts = options.part or list(PARTS)
    every = [
        Trial(part, each) for part in parts for path in _files(part) for each in mutants_of(path)
    ]
    sample = Random(options.seed).sample(every, min(options.sample, len(every)))
    os.environ["HF_HUB_OFFLINE"] = "1"  # Or each trial would look for the embedder.
    for library in LIBRARIES:
        importlib.import_module(library)
    for trial, has_failed in _run([Trial(part, None) for part in parts]):
        if has_failed:
            sys.exit(f"the tests of {trial.part} fail without any fault")
    missed = [trial for trial, has_failed in _run(sample) if not has_failed]
    # Only now, since it imports the package, of which each trial must import its own copy.
    from experiments.support.harness import Findings

    findings = Findings(options.output)
    findings.table(["not caught", "the line as changed"], sorted(map(_described, missed)))
    possible, tried, lost = (Counter(t.part for t in each) for each in (every, sample, missed))
    rows = [(part, possible[part], tried[part], tried[part] - lost[part]) for part in parts]
    findings.table(["part", "possible faults", "tried", "caught"], rows)
    findings.at_least("caught", 1 - len(missed) / len(sample), TARGET, "{:.1%}")
    return findings.finish()


def _files(part: str) -> list[Path]:
    path = PACKAGE / part
    return sorted(path.glob("*.py")) if path.is_dir() else [path]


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
    signal.alarm(SECONDS)
    copy = shutil.copytree(PACKAGE, folder / PACKAGE)
    shutil.copytree("conf", copy / "conf")
    if trial.mutant is not None:
        (folder / trial.mutant.path).write_text(trial.mutant.source(), encoding="utf-8")
    sys.path.insert(0, str(folder))
    # SGLang has imported our plugin's entry point, from the checkout.
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE.name]:
        del sys.modules[name]
    if not Path(str(importlib.import_module(PACKAGE.name).__file__)).is_relative_to(folder):
        raise RuntimeError("the checkout was imported in place of its copy")
    with Path(os.devnull).open("w") as silence:
        os.dup2(silence.fileno(), sys.stdout.fileno())
        os.dup2(silence.fileno(), sys.stderr.fileno())
    tests = [f"tests/unit/test_{name}.py" for name in PARTS[trial.part]]
    flags = ["-x", "-n0", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
    code = pytest.main([*flags, f"--basetemp={folder / 'tmp'}", *tests])
    shutil.rmtree(folder)
    os._exit(code)


def _described(trial: Trial) -> tuple[str, str]:
    mutant = trial.mutant
    assert mutant is not None
    line = mutant.source().splitlines()[mutant.line - 1].strip().replace("|", r"\|")
    return f"{mutant.path.relative_to(PACKAGE)}:{mutant.line}", f"`{line}`"


if __name__ == "__main__":
    sys.exit(main())
