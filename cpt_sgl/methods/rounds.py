"""Rounds without notes, in which branches work side by side as far as the KV pool has room."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cpt_sgl import programs
from cpt_sgl.client.engine import Decoding
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.round import Round, StepRules
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


def advance(
    search: Search, tokens: int | None = None, branches: Sequence[Branch] | None = None
) -> None:
    """Lets each running branch, or each of `branches`, write up to `tokens` more."""
    step, writing = search.status.step, search.running() if branches is None else branches
    round = Round(search, writing, range(step, step + 1), StepRules(tokens))
    with programs.running_cpt(round):
        pass  # Without notes, there is nothing to do until its end.
    search.status.step += 1


def ask_forks(
    search: Search,
    branches: Sequence[Branch],
    opening: Callable[[Branch], Tokens],
    decoding: Decoding,
    draw: int,
) -> dict[int, str]:
    """Returns each fork's continuation of its `opening`. A full context gets none."""
    step, answers = search.status.step, {}

    def on_a_fork(s: Any, branch: Branch) -> None:
        label = replace(branch.label("summary", step), draw=draw)
        reply = programs.ask(s, search, label, opening(branch), decoding)
        # Without a stop string it may come in slices, and a slice may end inside a character.
        whole = search.chat.decode(search.chat.without_special(reply.kept))
        answers[branch.index] = reply.text if decoding.stop else whole

    added = max((len(opening(b)) for b in branches), default=0) + decoding.max_tokens
    roomy = [branch for branch in branches if branch.length + added <= search.context_limit]
    programs.for_each_branch(Lanes(search, roomy, step, 0, added), on_a_fork)
    return dict(sorted(answers.items()))
