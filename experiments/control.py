"""The result of experiment=control: paired differences, and where finds are lost.

A *find* is a puzzle's solution in a branch's own text, before any note showed it to that branch,
and early enough to be shared. Without a folder, this shows our measurements on SmolLM3.
"""

import json
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.intervals import difference_estimate
from cpt_sgl.evaluation.verdicts import verdict_on
from cpt_sgl.folder.reader import find_runs
from cpt_sgl.problems.chains import score
from cpt_sgl.records import Problem, Record, Result, Trace
from experiments.support.harness import SUPPORT, Findings, arguments

PUBLISHED = SUPPORT / "control_smollm3.jsonl"
EQUAL_STEPS = (
    ("hybrid_cue", "no_sharing"),
    ("hybrid_cue", "cpt"),
    ("cpt", "no_sharing"),
    ("blank", "no_sharing"),
)
MARGIN = 0.05
LINKS = (
    "finds",
    "became a note",
    "reached the board",
    "branches that lacked it",
    "then replied it",
)


class Row(Record):
    """What the tables need of one result."""

    arm: str
    id: str
    repeat: int
    scores: list[float]
    flops: float
    # For each puzzle, its count of each of LINKS.
    links: list[list[int]]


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


def rows_in(folder: Path) -> Iterator[Row]:
    paths: dict[str, Path] = {}
    for run in find_runs(folder):
        settings = run.settings()
        if settings.dataset.chains is None or run.summary().failures:
            raise CptError(f"{run.path} is not a run on dataset=chains, or has failed problems")
        arm = run.path.name.removeprefix("method=")
        if settings.method.name == "parallel":
            arm = f"parallel_{settings.max_tokens}"
        if paths.setdefault(arm, run.path) != run.path:
            raise CptError(f"{paths[arm]} and {run.path} are both the arm {arm}: move one away")
        for result in run.results():
            trace = run.trace(result.id, result.repeat)
            puzzles = [Puzzle(**each) for each in json.loads(result.gold or "[]")]
            followed = [follow(puzzle, result, trace) for puzzle in puzzles if trace.steps]
            yield Row(
                arm=arm,
                id=result.id,
                repeat=result.repeat,
                scores=[branch.score or 0 for branch in result.branches],
                flops=result.flops.exact.computed,
                links=[[counts[link] for link in LINKS] for counts in followed],
            )


def describe(rows: Sequence[Row]) -> list[object]:
    """Returns an arm's line. Each link has its total, and then its count for each puzzle."""
    links = [""] * len(LINKS)
    if counts := [row.links for row in rows if row.links]:
        by_link = np.sum(counts, axis=0).T
        links = [f"{sum(own)} ({'/'.join(map(str, own))})" for own in by_link]
    mean, flops = fmean(fmean(row.scores) for row in rows), fmean(row.flops for row in rows)
    return [len(rows), f"{mean:.1%}", f"{flops / 1e12:.1f}", *links]


def compare(ours: Sequence[Row], theirs: Sequence[Row]) -> list[object] | None:
    """Returns a pair's line, or None if they have fewer than two problems in common."""
    own, other = _by_problem(ours), _by_problem(theirs)
    gaps = [round(own[name] - other[name], 9) for name in own if name in other]
    gap = difference_estimate(gaps, all_or_nothing=False)
    if gap is None or gap.low is None or gap.high is None:
        return None
    return [
        len(gaps),
        f"{100 * gap.mean:+.1f} ({100 * gap.low:+.1f} to {100 * gap.high:+.1f})",
        f"{sum(each > 0 for each in gaps)}, {sum(each < 0 for each in gaps)}",
        verdict_on(gap, MARGIN),
    ]


def _by_problem(rows: Sequence[Row]) -> Mapping[str, float]:
    scores: dict[str, list[float]] = defaultdict(list)
    for row in rows:
        scores[row.id] += row.scores
    return {name: fmean(own) for name, own in scores.items()}


def pairs_of(arms: Collection[str]) -> list[tuple[str, str]]:
    """Independent branches have no steps to match, so each of their limits is a pair of its own."""
    by_flops = [("hybrid_cue", arm) for arm in arms if arm.startswith("parallel_")]
    return [pair for pair in (*EQUAL_STEPS, *by_flops) if all(arm in arms for arm in pair)]


def published() -> list[Row]:
    return list(map(Row.model_validate_json, PUBLISHED.read_bytes().splitlines()))


def publish(rows: Sequence[Row]) -> None:
    """Replaces the saved scores of these rows' arms, since each arm takes up to an hour."""
    arms = {row.arm for row in rows}
    kept = [row for row in published() if row.arm not in arms]
    lines = (row.model_dump_json() + "\n" for row in sorted([*kept, *rows], key=_place))
    PUBLISHED.write_text("".join(lines), "utf-8")


def _place(row: Row) -> tuple[str, str, int]:
    return row.arm, row.id, row.repeat


def main() -> int:
    parser = arguments("control", __doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the output_dir of experiment=control")
    parser.add_argument("--publish", action="store_true", help=f"save its arms in {PUBLISHED.name}")
    options = parser.parse_args()
    rows = published() if options.folder is None else sorted(rows_in(options.folder), key=_place)
    if options.publish:
        publish(rows)
    arms = defaultdict(list)
    for row in rows:
        arms[row.arm].append(row)
    findings = Findings(options.output)
    findings.table(
        ["arm", "results", "mean score", "TFLOPs", *LINKS],
        [[arm, *describe(own)] for arm, own in arms.items()],
    )
    findings.table(
        ["arm", "against", "problems", "points (95% interval)", "won, lost", "verdict"],
        [[a, b, *line] for a, b in pairs_of(arms) if (line := compare(arms[a], arms[b]))],
    )
    return findings.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except CptError as error:
        sys.exit(f"error: {error}")
