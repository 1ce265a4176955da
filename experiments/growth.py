"""How the coordinator's time and memory grow with the pool, with K and with the answers."""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from random import Random
from statistics import median

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.config import load_settings
from cpt_sgl.evaluation.grading import Reading, grade_result, with_answer
from cpt_sgl.methods.early_stop import Tally
from cpt_sgl.records import BranchResult, Graded
from experiments.coordinator import solve, tokenizer_file
from experiments.support.harness import Findings, arguments, seconds
from experiments.support.scripted_server import Script, invent_note, scripted_server

CHUNKS = 10
NOTES_PER_STEP = 200
# What timing noise may add to a ratio that is really 1.
NOISE = 1.15
FORMULAS = (
    r"\frac{%d}{%d}",
    r"%d + \sqrt{%d}",
    r"\frac{%d\pi}{%d}",
    r"%dx^2 - %dx",
    r"(%d, %d)",
    r"y = %dx + %d",
    r"\frac{%d}{n + %d}",
    r"-%d < x \le %d",
)
EARLY_STOP = load_settings(["method=parallel", "early_stop=decided"])


def fill_pool(embed: Embedder, notes: int) -> None:
    """Every note is admitted: the worst case."""
    pool, random = Pool(embed, threshold=1.0), Random(0)
    for step in range(notes // NOTES_PER_STEP):
        pool.admit([(0, invent_note(random)) for _ in range(NOTES_PER_STEP)], step)
    if len(pool.admitted) != notes:
        raise RuntimeError(f"only {len(pool.admitted)} of {notes} notes were admitted")


def vote(count: int, seed: int) -> None:
    """Counts formulas one by one, as `early_stop` does, and then grades them. Most differ."""
    random, tally = Random(seed), Tally(EARLY_STOP.replace(branches=count))
    branches = []
    for index in range(count):
        a, b = (7, 3) if random.random() < 0.2 else random.sample(range(2, 10_000), 2)
        text = rf"\boxed{{{FORMULAS[index % len(FORMULAS)] % (a, b)}}}"
        branch = BranchResult(text=text, tokens=1, finish_reason="stop")
        branches.append(with_answer(branch, Reading()))
        tally.add(index, branches[-1])
    grade_result(Graded(id="p", repeat=0, question="", gold=r"\frac73", branches=branches))


def check_votes(findings: Findings) -> None:
    vote(64, seed=0)
    few = median(seconds(partial(vote, 64, seed)) for seed in (1, 2, 3))
    many = seconds(partial(vote, 640, 4))
    findings.table(["", "64 answers", "640 answers"], [["seconds", f"{few:.2f}", f"{many:.2f}"]])
    findings.at_most("seconds, 10× the answers", many / few, 15)


def peak_mebibytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> int:
    folder = arguments("growth", __doc__).parse_args().output
    findings = Findings(folder)
    check_votes(findings)
    embed = Embedder("demo:minilm", "cpu")
    with scripted_server(Script(tokenizer_file())) as url:
        for unit, meter in (("seconds", seconds), ("peak MiB", peak_mebibytes)):
            pools = [meter(partial(fill_pool, embed, notes)) for notes in (1000, 10_000)]
            runs = [solve(url, branches, CHUNKS, folder, meter) for branches in (64, 128)]
            findings.table(
                ["", "1,000 notes", "10,000 notes", "K=64", "K=128"],
                [[unit, *(f"{value:.1f}" for value in pools + runs)]],
            )
            findings.at_most(f"{unit} per note, 10× the pool", pools[1] / pools[0] / 10, NOISE)
            findings.at_most(f"{unit} per branch, 2× the branches", runs[1] / runs[0] / 2, NOISE)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
