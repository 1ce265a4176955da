"""Follows each find of experiment=control: into a note, onto the board, and into other replies.

A *find* is a puzzle's solution in a branch's own text, before any note showed it to that branch,
and early enough to be shared.
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import find_runs
from cpt_sgl.problems.chains import score
from cpt_sgl.records import Problem, Result, Trace
from experiments.support.harness import Findings, arguments

LINKS = (
    "finds",
    "became a note",
    "reached the board",
    "branches that lacked it",
    "then replied it",
)


class Puzzle(NamedTuple):
    numbers: list[int]
    solution: list[int]

    def is_solved_in(self, text: str) -> bool:
        """Tells whether a sentence has the solution's numbers, and no others of the list."""
        for sentence in re.split(r"[.!?;]\s|\n", text):
            named = set(map(int, re.findall(r"\b\d{1,9}\b", sentence))) & set(self.numbers)
            if named == set(self.solution):
                return True
        return False


def step_of_the_find(puzzle: Puzzle, result: Result, trace: Trace, branch: int) -> int | None:
    text = result.branches[branch].text
    chunks = [chunk for chunk in trace.chunks if chunk.branch == branch]
    ends = [*(chunk.offset for chunk in chunks[1:]), len(text)]
    for chunk, end in zip(chunks, ends, strict=True):
        if puzzle.is_solved_in(text[:end]):
            return chunk.step
    return None


def follow(puzzle: Puzzle, result: Result, trace: Trace) -> Counter[str]:
    """Without a broadcast, the last two links show what branches find by themselves."""
    counts, last = Counter[str](), trace.steps[-1].index
    holding = {at: note for at, note in enumerate(trace.notes) if puzzle.is_solved_in(note.text)}
    told: dict[int, int] = {}
    for step in trace.steps:
        for sent in step.broadcasts:
            if holding.keys() & sent.notes:
                told = dict.fromkeys(sent.branches, step.index) | told
    found = {b: step_of_the_find(puzzle, result, trace, b) for b in range(len(result.branches))}
    finds = {b: at for b, at in found.items() if at is not None and at < told.get(b, last)}
    for branch in finds:
        is_noted = any(note.branch == branch for note in holding.values())
        counts.update({LINKS[0]: 1, LINKS[1]: is_noted, LINKS[2]: is_noted and bool(told)})
    alone = Problem(id="", question="", answer=json.dumps([puzzle._asdict()]))
    for branch, own in enumerate(result.branches):
        if finds and finds.get(branch) != min(finds.values()):
            counts.update({LINKS[3]: 1, LINKS[4]: int(score(own.answer or "", alone))})
    return counts


def main() -> int:
    parser = arguments("control", __doc__)
    parser.add_argument("folder", type=Path, help="the output_dir of experiment=control")
    options, rows = parser.parse_args(), []
    for run in find_runs(options.folder):
        counts = Counter[str]()
        for result in run.results():
            if (trace := run.trace(result.id, result.repeat)).steps:
                for puzzle in json.loads(result.gold or "[]"):
                    counts.update(follow(Puzzle(**puzzle), result, trace))
        rows.append([run.path.name, *(counts[link] for link in LINKS)])
    findings = Findings(options.output)
    findings.table(["arm", *LINKS], rows)
    return findings.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except CptError as error:
        sys.exit(f"error: {error}")
