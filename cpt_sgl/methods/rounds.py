"""A round, in which branches work side by side as far as the KV pool has room for them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.lanes import Fork, Lane, RoomNeeds
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.votes import vote_if_cut_off
from cpt_sgl.methods.writing import think
from cpt_sgl.text.tokens import Tokens

# Until some have ended, a branch is taken to write this fraction of `max_tokens`.
LIKELY_PART = 3


def advance(
    search: Search, tokens: int | None = None, branches: Sequence[Branch] | None = None
) -> None:
    """Takes one step, in which each running branch, or each of these, writes up to `tokens`
    more."""
    step, writing = search.status.step, search.running() if branches is None else branches
    run_round(search, writing, step, partial(think, search, step=step, most=tokens), tokens)
    search.status.step += 1


def ask_forks(
    search: Search,
    branches: Sequence[Branch],
    opening: Callable[[Branch], Tokens],
    decoding: Decoding,
    draw: int,
) -> dict[int, str]:
    """Returns how a fork of each branch goes on after its `opening`, if its context has the
    room."""
    step, answers = search.status.step, {}

    def on_a_fork(branch: Branch, fork: Fork) -> None:
        label = replace(branch.label("summary", step), draw=draw)
        reply = fork.generate(label, decoding, after=opening(branch))
        # Without a stop string it may come in slices, and a slice may end inside a character.
        whole = search.chat.decode(search.chat.without_special(reply.kept))
        answers[branch.index] = reply.text if decoding.stop else whole

    added = max((len(opening(b)) for b in branches), default=0) + decoding.max_tokens
    roomy = [branch for branch in branches if branch.length + added <= search.context_limit]
    run_round(search, roomy, step, on_a_fork, 0, added)
    return dict(sorted(answers.items()))


def run_round(
    search: Search,
    branches: Sequence[Branch],
    step: int,
    work: Callable[[Branch, Fork], object],
    most: int | None = None,
    aside: int = 0,
) -> None:
    """Does `work` for the branches side by side, each on a fork that holds its context.

    It lets a branch write at most `most` tokens, and puts at most `aside` others after them.
    """

    def work_and_vote(branch: Branch, fork: Fork) -> None:
        work(branch, fork)
        vote_if_cut_off(search, branch)

    cold = {branch.head for branch in branches if branch.has_cold_head}
    lanes = [
        Lane(
            b.index,
            b.replica,
            b.head,
            b.body,
            partial(work_and_vote, b),
            b.head_label(step) if b.head in cold else None,
            room_needs(search, b, most, aside),
        )
        for b in branches
    ]
    for branch in search.branches:
        if branch.has_cold_head and branch.head in cold:
            branch.has_cold_head = False
    search.programs.run_round(lanes)


def room_needs(search: Search, branch: Branch, most: int | None, aside: int) -> RoomNeeds:
    longest = search.settings.max_tokens
    left = min(longest - branch.generated, search.context_limit - branch.length)
    return RoomNeeds(
        growth=max(0, left if most is None or branch.is_finishing else min(left, most)),
        aside=aside,
        grafted=sum(end - start for start, end in branch.grafted or ()),
        written=branch.generated,
        likely_length=longest if search.settings.sampling.ignore_eos else longest // LIKELY_PART,
    )
