"""How many tokens a decode step gives with drafts: real traces, replayed through SGLang's trie."""

import gzip
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import quantiles
from typing import Any

from cpt_sgl.forecast.drafts import TOKENS_PER_STEP
from cpt_sgl.runtime.cpu.drafts import accepted_path
from experiments.support.harness import Findings, arguments

CHUNK = 2048
# SGLang's defaults. Its trie is larger, but a problem of these traces does not fill this one.
DEPTH, BREADTH, NODES = 18, 10, 4_000_000


@dataclass
class Request:
    """One chunk of a branch. `tokens` are its prompt and all that the branch will write."""

    name: str
    tokens: list[int]
    start: int
    end: int
    length: int = 0
    steps: int = 0


@dataclass
class Totals:
    tokens: int = 0
    steps: int = 0
    # In tokens of context, without and with drafts.
    plain_reads: int = 0
    reads: int = 0
    # For each step of CPT, the speed of its fastest whole chunk over that of its slowest.
    spreads: list[float] = field(default_factory=list)


def problems_in(path: Path) -> Iterator[tuple[list[int], list[list[int]]]]:
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as lines:
        for row in map(json.loads, lines):
            yield row["prompt"], row["traces"]


def replay(trie: Any, prompt: list[int], traces: Sequence[list[int]], totals: Totals) -> None:
    """The branches of one problem write side by side, and wait for each other after each chunk."""
    trie.reset()
    wholes = [prompt + trace for trace in traces]
    for start in range(len(prompt), max(map(len, wholes)), CHUNK):
        # A request's first token comes from its prefill.
        requests = [
            Request(f"{branch} {start}", whole, start, min(len(whole), start + CHUNK), start + 1)
            for branch, whole in enumerate(wholes)
            if len(whole) > start
        ]
        while running := [request for request in requests if request.length < request.end]:
            _step(trie, running, totals)
        totals.tokens += sum(request.end - start - 1 for request in requests)
        totals.plain_reads += sum(sum(range(start + 1, request.end)) for request in requests)
        steps = [request.steps for request in requests if request.end == start + CHUNK]
        if len(steps) > 1:
            totals.spreads.append(max(steps) / min(steps))


def _step(trie: Any, running: Sequence[Request], totals: Totals) -> None:
    """As SGLang's worker does, it adds to the trie only what was written before the step."""
    tails = [each.tokens[max(0, each.length - DEPTH) : each.length] for each in running]
    trie.synchronize()
    drafts, masks = trie.batch_get([r.name for r in running], tails, [r.length for r in running])
    trie.batch_put(tails)
    nodes = trie.draft_token_num
    trees = zip(
        drafts.reshape(-1, nodes).tolist(), masks.reshape(-1, nodes, nodes).tolist(), strict=True
    )
    for request, (tokens, sees) in zip(running, trees, strict=True):
        ahead = [*request.tokens[request.length : request.length + nodes], *[-1] * nodes]
        drawn = [ahead[sum(row) - 1] for row in sees]
        totals.reads += request.length
        totals.steps += 1
        request.steps += 1
        request.length += len(accepted_path(tokens, sees, drawn))


def main() -> int:
    from sglang.srt.speculative.cpp_ngram.ngram_corpus import NgramCorpus

    parser = arguments("draft_replay", __doc__)
    parser.add_argument("file", type=Path, help="JSON Lines of a `prompt` and its `traces`, as ids")
    parser.add_argument("--drafts", type=int, nargs="+", default=list(TOKENS_PER_STEP))
    options = parser.parse_args()
    findings, rows = Findings(options.output), []
    for count in options.drafts:
        trie = NgramCorpus(DEPTH, max_bfs_breadth=BREADTH, draft_token_num=count, capacity=NODES)
        totals = Totals()
        for prompt, traces in problems_in(options.file):
            replay(trie, prompt, traces, totals)
        rate, deciles = totals.tokens / totals.steps, quantiles(totals.spreads, n=10)
        figures = (rate, totals.plain_reads / totals.reads, count / rate, deciles[4], deciles[8])
        rows.append([count, *(f"{figure:.2f}" for figure in figures)])
        if count in TOKENS_PER_STEP:
            error = abs(TOKENS_PER_STEP[count] / rate - 1)
            findings.at_most(
                f"the error of the estimate's default for {count}", error, 0.01, "{:.1%}"
            )
    header = [
        "server.drafts",
        "tokens a step",
        "times fewer KV reads",
        "times the positions computed",
    ]
    findings.table([*header, "fastest branch over slowest, median", "its 9th decile"], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
