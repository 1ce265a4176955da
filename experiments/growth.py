"""How the coordinator's time and memory grow with the pool and with K."""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from random import Random

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.pool import Pool
from experiments.coordinator import solve, tokenizer_file
from experiments.support.harness import Findings, arguments, seconds
from experiments.support.scripted_server import Script, invent_note, scripted_server

CHUNKS = 10
NOTES_PER_STEP = 200
# What timing noise may add to a ratio that is really 1.
NOISE = 1.15


def fill_pool(embed: Embedder, notes: int) -> None:
    """Every note is admitted: the worst case."""
    pool, random = Pool(embed, threshold=1.0), Random(0)
    for step in range(notes // NOTES_PER_STEP):
        pool.admit([(0, invent_note(random)) for _ in range(NOTES_PER_STEP)], step)
    if len(pool.admitted) != notes:
        raise RuntimeError(f"only {len(pool.admitted)} of {notes} notes were admitted")


def peak_mebibytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> int:
    folder = arguments("growth", __doc__).parse_args().output
    findings = Findings(folder)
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
