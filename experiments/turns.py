"""The wall-time benchmark's rows without the machine's drift, and what sharing grafts gains.

Each row has a server of its own. All but one are suspended, and they take turns of a second or two.
"""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from random import Random
from unittest.mock import patch

import psutil

from cpt_sgl.records import Result, Trace
from experiments.flops import YARDSTICK, workload_for
from experiments.support.harness import SUPPORT, Findings, arguments, serve, with_hook
from experiments.support.workload import play
from experiments.wall_time import FACTOR, NAMES

SPLICE, UNSHARED = "splice + cue", "splice + cue, grafts not shared"


@dataclass
class Contender:
    processes: list[psutil.Process]
    run: Future[tuple[Result, Trace]]
    seconds: float = 0


@contextmanager
def suspended(processes: Sequence[psutil.Process]) -> Iterator[None]:
    try:
        for process in processes:
            process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def take_turns(contenders: Sequence[Contender]) -> None:
    """Turns have random lengths, so that no rhythm of the machine favours one contender."""
    random = Random(0)
    while running := [each for each in contenders if not each.run.done()]:
        for own in running:
            others = [p for each in contenders if each is not own for p in each.processes]
            with suspended(others):
                started = time.perf_counter()
                wait([own.run], random.uniform(1, 2))
                own.seconds += time.perf_counter() - started


def main() -> int:
    folder = arguments("turns", __doc__).parse_args().output
    findings, servers = Findings(folder), {}
    layouts = {name: name for name in NAMES} | {UNSHARED: SPLICE}
    # The servers end first, so that an interrupted run does not wait for its threads.
    with ThreadPoolExecutor(len(layouts)) as threads, ExitStack() as stack:
        for index, (name, layout) in enumerate(layouts.items()):
            known = set(psutil.Process().children(recursive=True))
            hook = with_hook(SUPPORT / "unshared_grafts") if name == UNSHARED else {}
            with patch.dict(os.environ, hook):
                keys = ["model=demo", "server.splice=true"]
                served = stack.enter_context(serve(keys, folder / str(index)))
            processes = list(set(psutil.Process().children(recursive=True)) - known)
            workload = workload_for(layout, "reference", FACTOR, "branches=8")
            servers[name] = processes, workload, served
        contenders = {
            name: Contender(processes, threads.submit(play, workload, served))
            for name, (processes, workload, served) in servers.items()
        }
        take_turns(list(contenders.values()))
    rows = []
    for name, each in contenders.items():
        usage, faster = each.run.result()[0].usage, contenders[YARDSTICK].seconds / each.seconds
        prefilled = usage.prompt_tokens - usage.cached_tokens
        rows.append([name, f"{prefilled:,}", f"{each.seconds:.0f}", f"{faster:.2f}×"])
    findings.table(["", "tokens prefilled", "seconds", "faster"], rows)
    gain = contenders[UNSHARED].seconds / contenders[SPLICE].seconds
    findings.at_least("splice + cue: gain from sharing its grafts", gain, 1, "{:.3f}×")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
