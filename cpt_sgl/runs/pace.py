"""How large a command is, and how long the rest of it will take."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cpt_sgl.errors import check_limit
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods.limits import MAX_PROBLEM_RUNS
from cpt_sgl.records import Result
from cpt_sgl.settings import Settings


@dataclass
class Pace:
    jobs: int
    # Problem runs planned and left, and the branches of the remaining runs.
    planned: int
    left: int
    branches_left: int
    _seconds: float = 0
    _branches_done: int = 0

    @staticmethod
    def of(jobs: Sequence[tuple[Settings, int]]) -> "Pace":
        """Counts what is left to do, from each job's settings and number of problems."""
        planned = [problems * settings.repeats for settings, problems in jobs]
        check_limit("problem runs (problems × repeats)", sum(planned), MAX_PROBLEM_RUNS)
        done = [
            run.summary().finished if run.exists() else 0
            for run in (RunReader(Path(job.output_dir)) for job, _ in jobs)
        ]
        left = [max(0, each - finished) for each, finished in zip(planned, done, strict=True)]
        branches = sum(count * job[0].branches for count, job in zip(left, jobs, strict=True))
        return Pace(len(jobs), sum(planned), sum(left), branches)

    def size(self) -> str:
        return (
            f"{self.jobs:,} jobs, {self.planned:,} problem runs; {self.left:,} are left, with "
            f"{self.branches_left:,} branches"
        )

    def add(self, result: Result) -> None:
        self.left = max(0, self.left - 1)
        first = sum(b.generation == 0 and b.forked_from is None for b in result.branches)
        self.branches_left = max(0, self.branches_left - first)
        seconds = result.latency.total
        if result.probe and result.probe.was_reused:
            seconds += result.probe.restore_seconds - result.probe.seconds
        self._seconds += seconds / result.concurrency
        self._branches_done += first

    @property
    def seconds_left(self) -> float:
        """Estimates the time for the rest, at the time that a branch has taken so far."""
        return self.branches_left * self._seconds / max(1, self._branches_done)
