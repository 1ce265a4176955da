"""The coordinator's own time on the critical path, and how its cost grows with notes and K."""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.client.demo import locate
from cpt_sgl.config import load_settings
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from experiments.support.harness import Findings, arguments
from experiments.support.scripted_server import Script, invent_note, scripted_server
from experiments.support.workload import REFERENCE

CHUNK_SECONDS = 25.0
# An extraction's 150 tokens at the speed of a chunk's 2,048.
EXTRACTION_SECONDS = CHUNK_SECONDS * 150 / 2048
# Six steps of probing, three of broadcasting, and a free run of one chunk.
CHUNKS = 10
# Extraction overlaps the next chunk until the last probing step.
WAITS_FOR_EXTRACTION = 4
NOTES_PER_STEP = 200
# What timing noise may add to a ratio that is really 1.
NOISE = 1.15


def solve(
    url: str, branches: int, folder: Path, meter: Callable[[Callable[[], object]], float]
) -> float:
    """The real client, tokenizer and embedder, at the paper's lengths."""
    overrides = [f"server.url={url}", f"branches={branches}", f"max_tokens={CHUNKS * 2048}"]
    overrides += ["model.path=demo:smollm2", "method.pool.embedder=demo:minilm", *REFERENCE]
    problem = Problem(id="scripted", question="How many? " * 100)
    with set_up(load_settings(overrides), [problem], Servers(folder)) as setup:

        def work() -> Result:
            return setup.solver.solve(setup.solver.job(problem, 0))[0]

        return meter(work)


def fill_pool(embed: Embedder, notes: int) -> None:
    """Every note is admitted: the worst case."""
    pool, random = Pool(embed, threshold=1.0), Random(0)
    for step in range(notes // NOTES_PER_STEP):
        pool.admit([(0, invent_note(random)) for _ in range(NOTES_PER_STEP)], step)
    if len(pool.admitted) != notes:
        raise RuntimeError(f"only {len(pool.admitted)} of {notes} notes were admitted")


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def peak_mebibytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> int:
    folder = arguments("coordinator", __doc__).parse_args().output
    findings, tokenizer = Findings(folder), f"{locate('demo:smollm2')}/tokenizer.json"

    with scripted_server(Script(tokenizer, 3, CHUNK_SECONDS, EXTRACTION_SECONDS)) as url:
        total = solve(url, 64, folder, seconds)
    unavoidable = CHUNKS * CHUNK_SECONDS + WAITS_FOR_EXTRACTION * EXTRACTION_SECONDS
    findings.table(
        ["K=64, 3 notes per branch and step", "seconds"],
        [["whole run", f"{total:.1f}"], ["waiting for the server", f"{unavoidable:.1f}"]],
    )
    findings.at_most("coordinator's share of the run", 1 - unavoidable / total, 0.03, "{:.1%}")

    embed = Embedder("demo:minilm", "cpu")
    with scripted_server(Script(tokenizer)) as url:
        for unit, meter in (("seconds", seconds), ("peak MiB", peak_mebibytes)):
            pools = [meter(partial(fill_pool, embed, notes)) for notes in (1000, 10_000)]
            runs = [solve(url, branches, folder, meter) for branches in (64, 128)]
            findings.table(
                ["", "1,000 notes", "10,000 notes", "K=64", "K=128"],
                [[unit, *(f"{value:.1f}" for value in pools + runs)]],
            )
            findings.at_most(f"{unit} per note, 10× the pool", pools[1] / pools[0] / 10, NOISE)
            findings.at_most(f"{unit} per branch, 2× the branches", runs[1] / runs[0] / 2, NOISE)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
