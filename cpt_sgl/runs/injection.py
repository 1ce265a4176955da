"""The pools of notes of an earlier CPT run, for offline injection."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.records import Problem, pooled_notes


class EarlierPools:
    def __init__(self, source: str, problems: Sequence[Problem]) -> None:
        """`source` is a run or a sweep.

        Raises CptError unless just one run has notes for each problem.
        """
        runs = [(run, run.settings().method) for run in find_runs(Path(source).expanduser())]
        cpt = [(run, method) for run, method in runs if isinstance(method, Cpt)]
        # The paper takes its pools from branches that never saw each other's notes.
        independent = [(run, method) for run, method in cpt if not method.schedule.enabled]
        self._found: dict[str, list[tuple[RunReader, str, int]]] = defaultdict(list)
        self.warnings = []
        used = independent or cpt
        if any(method.extractor != "transcript" for _, method in used):
            self.warnings.append(
                "The injected notes were not extracted by `transcript`, as the paper's are. "
                "experiment=pools makes such notes."
            )
        for run, _ in used:
            for result in run.results():
                self._found[result.question].append((run, result.id, result.repeat))
        for problem in problems:
            holders = sorted({str(run.path) for run, _, _ in self._found[problem.question]})
            if len(holders) != 1:
                found = f"several runs: {', '.join(holders)}" if holders else "no finished CPT run"
                raise CptError(f"method.inject.source: the problem {problem.id!r} is in {found}")

    def pool(self, problem: Problem, repeat: int) -> list[Draft]:
        """Returns the earlier run's notes for a problem. Repeats take its repeats in turn."""
        pools = sorted(self._found[problem.question], key=lambda entry: entry[2])
        if not pools:
            raise CptError("method.inject.source has no finished CPT run of this question")
        run, problem_id, earlier_repeat = pools[repeat % len(pools)]
        notes = run.trace(problem_id, earlier_repeat).notes
        return [Draft(note.kind, note.text) for note in pooled_notes(notes)]
