"""Does a model use notes, wherever a layout puts them? Plant values, then ask for them.

In a trial, a branch with some history gets six planted notes through a real layout, goes on for a
distance, and is cued for each value. Its text is fixed, so that every layout sees the same one.
`hybrid` gets the notes in two broadcasts: three as a prefix, then three in line.
"""

import math
import sys
from collections import defaultdict
from dataclasses import dataclass
from itertools import cycle, islice
from random import Random
from statistics import fmean

from cpt_sgl.client.engine import Decoding, Reply
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.session import Session
from cpt_sgl.config import load_settings
from cpt_sgl.evaluation.intervals import share_estimate
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.prompt_parts import prompt_parts
from cpt_sgl.methods.search import Search
from cpt_sgl.programs.driver import SglDriver
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Note, Problem
from cpt_sgl.settings import Settings
from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Findings, Served, arguments, serve

# `per_branch` equals `prefix` while the pool fits the board.
CASES: tuple[str | None, ...] = (None, "prefix", "append", "hybrid", "splice")
DISTANCES = (0, 128, 512)
HISTORY = 128
TOP = 100
QUESTION = "A warehouse holds six crates of different colours. What is their total weight?"
COLOURS = ("red", "blue", "green", "yellow", "black", "white")
MUSINGS = (
    "The total is the sum of the separate weights, so I need each of them.",
    "It does not matter in which order I add them.",
    "I should make sure that all weights are in the same unit.",
    "An empty crate would still weigh something.",
    "A rough estimate first would help me to catch a slip later.",
    "Nothing says that two crates weigh the same.",
    "I could group the crates in pairs and add the pairs.",
    "The size of the warehouse plays no part in this.",
    "Let me think about what is known and what is not.",
    "Once I have the sum, I will check it by subtracting again.",
)


@dataclass(frozen=True)
class Probe:
    recalled: bool
    # Probabilities of the likeliest tokens where the value's first digit belongs.
    next_token: dict[int, float]


def trial(
    served: Served, settings: Settings, case: str | None, seed: int
) -> dict[int, list[Probe]]:
    chat, random = served.chat, Random(seed)
    values = dict(
        zip(COLOURS, map(str, random.sample(range(100, 1000), len(COLOURS))), strict=True)
    )
    pool = [
        Note(kind="insight", text=f"The {colour} crate weighs {value} kg.", branch=0, step=0)
        for colour, value in values.items()
    ]
    musings = chat.encode(" " + " ".join(random.sample(MUSINGS, len(MUSINGS))))

    def muse(count: int) -> Tokens:
        return tuple(islice(cycle(musings), count))

    method = settings.method.replace(layout=case or "prefix", board_size=len(pool))
    if not isinstance(method, Cpt):
        raise TypeError("the study needs method=cpt")
    with Session(HttpEngine(served.connection), seed) as session:
        problem, driver = Problem(id="crates", question=QUESTION), SglDriver(session)
        search = Search(problem, 0, settings, session, driver, chat, Prompts(), served.context)
        _, broadcaster = method.start(search, prompt_parts(search))
        (branch,) = search.branches
        branch.write(muse(HISTORY), chat)
        for known in {None: (), "hybrid": (3, 6)}.get(case, (6,)):
            broadcaster.broadcast(pool, range(known))

        def ask(cue: str, count: int) -> Reply:
            prompt = branch.prompt("sampling", 0, chat.encode(cue)).after(branch.head + branch.body)
            return session.generate(prompt, Decoding(count, top_logprobs=TOP))

        probes, gone = defaultdict(list), 0
        for distance in DISTANCES:
            branch.write(muse(distance)[gone:], chat)
            gone = distance
            for colour, value in values.items():
                # The digits are single tokens, after a token for the space.
                reply = ask(f"\nThe {colour} crate weighs ", 4)
                likeliest = {token: math.exp(p) for token, p in reply.top_logprobs[0]}
                probes[distance].append(Probe(reply.text.strip().startswith(value), likeliest))
        if any(request.graft_fallbacks for request in session.ledger.requests):
            raise RuntimeError("a graft fell back to prefill, so this would measure `append`")
    return probes


def total_variation(first: Probe, second: Probe) -> float:
    a, b = first.next_token, second.next_token
    return sum(abs(a.get(token, 0) - b.get(token, 0)) for token in a.keys() | b.keys()) / 2


def recall(probes: list[Probe]) -> str:
    hits = [probe.recalled for probe in probes]
    share = share_estimate(hits)
    spread = f" ({share.low:.0%} to {share.high:.0%})" if share else ""
    return f"{sum(hits)}/{len(hits)}{spread}"


def main() -> int:
    parser = arguments("uptake", __doc__)
    parser.add_argument("--trials", type=int, default=6, help="of six values each")
    parser.add_argument("overrides", nargs="*", help="such as model.path=... server.url=...")
    options = parser.parse_args()
    findings = Findings(options.output)
    overrides = ["model=demo", "branches=1", "method.layout=splice", *options.overrides]
    settings = load_settings(overrides)
    probes: dict[tuple[str | None, int], list[Probe]] = defaultdict(list)
    with serve(overrides, options.output) as served:
        for seed in range(options.trials):
            for case in CASES:
                for distance, found in trial(served, settings, case, seed).items():
                    probes[case, distance] += found
            print(f"trial {seed + 1} of {options.trials}", file=sys.stderr)

    def from_append(case: str | None, distance: int) -> str:
        pairs = probes[case, distance], probes["append", distance]
        return f"{fmean(map(total_variation, *pairs)):.3f}"

    columns = [f"{distance} tokens later" for distance in DISTANCES]
    findings.table(
        ["values recalled (95% interval)", *columns],
        [[case or "no board", *(recall(probes[case, d]) for d in DISTANCES)] for case in CASES],
    )
    findings.table(
        ["total variation from `append`", *columns],
        [
            [c or "no board", *(from_append(c, d) for d in DISTANCES)]
            for c in CASES
            if c != "append"
        ],
    )
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
