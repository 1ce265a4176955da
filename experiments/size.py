"""Memory, threads and sockets over a long run: 300 problems at K=128, on a scripted server."""

import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

import psutil

from cpt_sgl.config import load_settings, override
from cpt_sgl.model.demo import locate
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.runner import Observer, on_server, run
from cpt_sgl.runs.servers import Servers
from experiments.support.harness import Findings, arguments
from experiments.support.scripted_server import Script, scripted_server

EARLY, LATE = 30, 300


@dataclass(frozen=True)
class Reading:
    mebibytes: float
    threads: int
    sockets: int

    @staticmethod
    def now() -> "Reading":
        process = psutil.Process()
        memory = process.memory_info().rss / 2**20
        return Reading(memory, threading.active_count(), len(process.net_connections()))


class Meter(Observer):
    def __init__(self) -> None:
        self.readings: list[Reading] = []

    def finished(self, result: Result) -> None:
        self.readings.append(Reading.now())


def main() -> int:
    findings, meter = Findings(arguments("size", __doc__).parse_args().output), Meter()
    problems = [Problem(id=str(n), question=f"What is {n} + 7 - {n}?") for n in range(LATE)]
    script = Script(f"{locate('demo:smollm2')}/tokenizer.json", notes=1)
    with scripted_server(script) as url, tempfile.TemporaryDirectory() as scratch:
        overrides = ["model=demo", "branches=128", "max_tokens=512", "method.step_tokens=256"]
        settings = load_settings([*overrides, f"server.url={url}", override("output_dir", scratch)])
        summary = run(settings, problems, on_server(Servers(Path(scratch))), meter)
        after = Reading.now()
    early, late = meter.readings[EARLY - 1], meter.readings[-1]
    findings.table(
        ["", "resident MiB", "threads", "sockets"],
        [
            [label, f"{reading.mebibytes:.0f}", reading.threads, reading.sockets]
            for label, reading in (
                (f"after {EARLY} problems", early),
                (f"after {summary.finished} problems", late),
                ("after the run", after),
            )
        ],
    )
    findings.at_least("problems finished", summary.finished, LATE, "{:.0f}")
    findings.at_most(f"memory at {LATE} against {EARLY}", late.mebibytes / early.mebibytes, 1.05)
    findings.at_most("threads gained", late.threads - early.threads, 0, "{:.0f}")
    findings.at_most("sockets left open", after.sockets, 0, "{:.0f}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
