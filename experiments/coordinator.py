"""The coordinator's own time on the critical path, against a server that takes 25 s a chunk."""

import sys
from collections.abc import Callable
from pathlib import Path

from cpt_sgl.config import load_settings
from cpt_sgl.model.demo import locate
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from experiments.support.harness import Findings, arguments, seconds
from experiments.support.scripted_server import Script, scripted_server
from experiments.support.workload import REFERENCE

CHUNK_TOKENS, CHUNK_SECONDS = 2048, 25.0
# An extraction's 150 tokens at the same speed.
EXTRACTION_SECONDS = CHUNK_SECONDS * 150 / CHUNK_TOKENS
# Six steps of probing, three of broadcasting, and a free run up to L_max.
CHUNKS = 19
# Extraction overlaps the next chunk until the last probing step.
WAITS_FOR_EXTRACTION = 4


def tokenizer_file() -> str:
    return f"{locate('demo:smollm2')}/tokenizer.json"


def solve(
    url: str,
    branches: int,
    chunks: int,
    folder: Path,
    meter: Callable[[Callable[[], object]], float],
) -> float:
    """The real client, tokenizer and embedder, at the paper's lengths."""
    overrides = [f"server.url={url}", f"branches={branches}", f"max_tokens={chunks * CHUNK_TOKENS}"]
    overrides += ["model.path=demo:smollm2", "method.pool.embedder=demo:minilm", *REFERENCE]
    problem = Problem(id="scripted", question="How many? " * 100)
    with set_up(load_settings(overrides), [problem], Servers(folder)) as setup:

        def work() -> Result:
            return setup.searcher.solve(setup.searcher.begin(problem, 0))[0]

        return meter(work)


def main() -> int:
    folder = arguments("coordinator", __doc__).parse_args().output
    findings = Findings(folder)
    script = Script(tokenizer_file(), 3, CHUNK_SECONDS / CHUNK_TOKENS, EXTRACTION_SECONDS)
    with scripted_server(script) as url:
        total = solve(url, 64, CHUNKS, folder, seconds)
    unavoidable = CHUNKS * CHUNK_SECONDS + WAITS_FOR_EXTRACTION * EXTRACTION_SECONDS
    findings.table(
        ["K=64, 3 notes per branch and step", "seconds"],
        [["whole run", f"{total:.1f}"], ["waiting for the server", f"{unavoidable:.1f}"]],
    )
    findings.at_most("coordinator's share of the run", 1 - unavoidable / total, 0.03, "{:.1%}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
