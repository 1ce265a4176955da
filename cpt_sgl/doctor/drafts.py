"""How many tokens a decode step gives with drafts, on what the model writes for a real problem."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cpt_sgl.cost.usage import tokens_per_step
from cpt_sgl.doctor.check import Check
from cpt_sgl.doctor.model import PUZZLE
from cpt_sgl.methods.rounds import advance
from cpt_sgl.records import Problem
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.search.heads import start_on_question

# The branches write in chunks, until they have this many tokens or the time is up.
BRANCHES, MOST_TOKENS, CHUNK, SECONDS = 16, 8192, 128, 60


@dataclass(frozen=True)
class DraftTrial:
    # None if no branch wrote a second token.
    tokens_per_step: float | None
    branches: int
    longest: int
    shared_trie: bool

    def check(self) -> Check:
        if self.tokens_per_step is None:
            return Check("warning", "the model wrote too little to tell")
        value = (
            f"{self.tokens_per_step:.2f}, from {self.branches} branches of up to "
            f"{self.longest:,} tokens"
        )
        advice = "More and longer branches gain more. `cpt estimate` takes it as "
        advice += f"workload.tokens_per_step={self.tokens_per_step:.2f}."
        details = {"tokens_per_step": self.tokens_per_step}
        if self.shared_trie:
            advice = f"It is too high if this server has seen the problem before. {advice}"
        return Check("ok", value, advice, details)


def try_drafts(searcher: Searcher, problems: Sequence[Problem]) -> DraftTrial:
    """Measures the tokens a step on the run's first problem, with the run's own sampling."""
    own = searcher.settings
    settings = own.replace(
        branches=min(BRANCHES, own.branches),
        max_tokens=min(MOST_TOKENS, own.max_tokens),
        early_stop="never",
        ask_for_box=False,
        box_at_limit=False,
    )
    search = replace(searcher, settings=settings).begin(problems[0] if problems else PUZZLE, 0)
    deadline = time.monotonic() + SECONDS
    with search.session:
        start_on_question(search)
        advance(search, CHUNK)
        while search.running() and time.monotonic() < deadline:
            advance(search, CHUNK)
    return DraftTrial(
        tokens_per_step(search.session.ledger.requests),
        len(search.branches),
        max(branch.generated for branch in search.branches),
        search.outcome.shared_trie,
    )
