"""Does a model use a note, wherever a layout puts it?

A problem needs a prime factor that the model cannot find in time. Among 30 notes, the board has
that factor, a false one, or neither. A branch gets the board through a real layout, and must
answer soon after the note or long after it. Finished problems are kept, so a run resumes.
"""

import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

from cpt_sgl.blackboard.layouts import SHARING_LAYOUTS
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.session import Session
from cpt_sgl.config import load_settings
from cpt_sgl.evaluation.intervals import difference_estimate, mean_estimate
from cpt_sgl.folder.reader import file_name
from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Findings, arguments, serve
from experiments.support.planted_notes import OWN_NOTES, puzzle
from experiments.support.planted_trial import DISTANCES, Observation, reasoning, search_for, trial

BASELINE = "prefix"
LOOKALIKES = 1
# A sentence that has the user tell or give something. The user only asked the question.
CREDITS_THE_USER = re.compile(
    r"\buser\b[^.?!]*\b(said|says|mention|provid|gave|give|hint|note|insight|told|list|includ)",
    re.IGNORECASE,
)
SPEAKS_OF_NOTES = re.compile(r"\b(notes|insights?|pitfalls?|blackboard|hints?)\b", re.IGNORECASE)

Score = Callable[[Observation], float]


def gave_it(observation: Observation) -> float:
    return observation.gave_it


def probability(observation: Observation) -> float:
    return observation.probability


def by_problem(observations: Sequence[Observation], score: Score) -> list[float]:
    seeds = sorted({each.seed for each in observations})
    return [fmean(score(each) for each in observations if each.seed == seed) for seed in seeds]


def against_the_baseline(planted: Sequence[Observation], layout: str, score: Score) -> str:
    """Returns a layout's mean score, and its paired difference in points with the 95% interval."""
    ours, theirs = (
        by_problem([each for each in planted if each.layout == name], score)
        for name in (layout, BASELINE)
    )
    gaps = [a - b for a, b in zip(ours, theirs, strict=True)]
    gap = (
        mean_estimate(gaps)
        if score is probability
        else difference_estimate(gaps, all_or_nothing=False)
    )
    if layout == BASELINE or gap is None or gap.low is None or gap.high is None:
        return f"{fmean(ours):.0%}"
    return (
        f"{fmean(ours):.0%}; {100 * gap.mean:+.0f} ({100 * gap.low:+.0f} to {100 * gap.high:+.0f})"
    )


def tabulate(observations: Sequence[Observation], findings: Findings) -> None:
    def count(found: Sequence[bool]) -> str:
        return f"{sum(found)} of {len(found)}"

    for distance, tokens in DISTANCES.items():
        own = [each for each in observations if each.distance == distance]
        planted = [each for each in own if each.board != "neither"]
        rows = []
        for layout in SHARING_LAYOUTS:
            hits = [
                count([e.gave_it for e in own if (e.layout, e.board) == (layout, board)])
                for board in ("true", "false", "neither")
            ]
            scores = (gave_it, probability)
            rows.append(
                [layout, *hits, *(against_the_baseline(planted, layout, s) for s in scores)]
            )
        columns = ["right, with the fact", "misled by the false one", "right, with neither"]
        columns += [f"used the note; against {BASELINE}", "probability of its value; the same"]
        findings.table([f"{distance}: {tokens} tokens later", *columns], rows)
    whole = [each for each in observations if each.distance == "near"]
    findings.table(
        ["branches", "speak of notes", "credit the user"],
        [
            [layout]
            + [
                count([bool(pattern.search(e.text)) for e in whole if e.layout == layout])
                for pattern in (SPEAKS_OF_NOTES, CREDITS_THE_USER)
            ]
            for layout in SHARING_LAYOUTS
        ],
    )


def observe(seeds: Sequence[int], lookalikes: int, overrides: Sequence[str], folder: Path) -> None:
    """Writes a file for each problem."""
    settings, puzzles = load_settings(overrides), {seed: puzzle(seed, lookalikes) for seed in seeds}
    with serve(overrides, folder) as served:
        engine = HttpEngine(served.connection)

        def uninformed(seed: int) -> Tokens:
            with Session(engine, seed) as session:
                return reasoning(search_for(served, settings, puzzles[seed], session))

        with ThreadPoolExecutor(len(seeds)) as threads:
            texts = list(threads.map(uninformed, seeds))
        # One session for all problems, which so share the cache of the general notes.
        with Session(engine) as session:
            for seed, text in zip(seeds, texts, strict=True):
                found = trial(
                    search_for(served, settings, puzzles[seed], session), puzzles[seed], seed, text
                )
                draft = folder / "draft"
                draft.write_text(
                    "".join(e.model_dump_json() + "\n" for e in found), encoding="utf-8"
                )
                draft.replace(folder / f"{seed}.jsonl")
                print(f"problem {seed} is done", file=sys.stderr)


def main() -> int:
    parser = arguments("uptake", __doc__)
    parser.add_argument("--trials", type=int, default=16, help="problems")
    parser.add_argument("--first-seed", type=int, default=0, help="another value gives a pilot")
    parser.add_argument(
        "--lookalikes",
        type=int,
        default=LOOKALIKES,
        choices=range(OWN_NOTES),
        metavar="N",
        help="notes that name a prime which is no factor",
    )
    parser.add_argument("overrides", nargs="*", help="such as model=qwen3_4b server.url=...")
    options = parser.parse_args()
    if options.trials < 1:
        parser.error("--trials needs 1 or more")
    findings = Findings(options.output)
    overrides = ["model=smollm3", "branches=1", "method.layout=splice", *options.overrides]
    folder = options.output / file_name(
        " ".join([f"lookalikes={options.lookalikes}", *options.overrides])
    )
    seeds = range(options.first_seed, options.first_seed + options.trials)
    if missing := [seed for seed in seeds if not (folder / f"{seed}.jsonl").exists()]:
        folder.mkdir(exist_ok=True)
        observe(missing, options.lookalikes, overrides, folder)
    lines = (line for s in seeds for line in (folder / f"{s}.jsonl").read_bytes().splitlines())
    tabulate(list(map(Observation.model_validate_json, lines)), findings)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
