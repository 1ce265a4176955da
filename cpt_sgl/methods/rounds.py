"""A round, in which branches work side by side as far as the KV pool has room for them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.lanes import Lane
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import Requests, Work, ask
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.votes import vote_if_cut_off
from cpt_sgl.methods.writing import think
from cpt_sgl.text.tokens import Tokens

# Until some have ended, a branch is taken to write this fraction of `max_tokens`.
LIKELY_PART = 3


def advance(
    search: Search, tokens: int | None = None, branches: Sequence[Branch] | None = None
) -> None:
    """Lets each running branch, or each of `branches`, write up to `tokens` more."""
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
    """Returns each fork's continuation of its `opening`. A full context gets none."""
    step, answers = search.status.step, {}

    def on_a_fork(branch: Branch) -> Requests:
        prompt = replace(branch.prompt("summary", step, opening(branch)), draw=draw)
        reply = yield from ask(prompt, decoding)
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
    work: Work,
    most: int | None = None,
    aside: int = 0,
) -> None:
    """Does `work` for the branches side by side. `most` and `aside` are as in `open_lanes`."""

    def work_and_vote(branch: Branch) -> Requests:
        yield from work(branch)
        vote_if_cut_off(search, branch)

    lanes = open_lanes(search, branches, step, most, aside)
    search.driver.run_round(branches, lanes, work_and_vote)


def open_lanes(
    search: Search, branches: Sequence[Branch], step: int, most: int | None, aside: int
) -> list[Lane]:
    """Returns a lane for each branch. Their heads count as cached from now on.

    A branch may write `most` tokens in the round, and a fork of it may add `aside` more.
    """
    cold = {branch.head for branch in branches if branch.has_cold_head}
    lanes = [_lane(search, b, step, b.head in cold, most, aside) for b in branches]
    for branch in search.branches:
        if branch.has_cold_head and branch.head in cold:
            branch.has_cold_head = False
    return lanes


def _lane(
    search: Search, branch: Branch, step: int, is_cold: bool, most: int | None, aside: int
) -> Lane:
    longest = search.settings.max_tokens
    left = min(longest - branch.generated, search.context_limit - branch.length)
    return Lane(
        branch.index,
        branch.replica,
        branch.head,
        branch.body,
        warm_up=branch.head_prompt(step) if is_cold else None,
        growth=max(0, left if most is None or branch.is_finishing else min(left, most)),
        aside=aside,
        grafted=sum(end - start for start, end in branch.grafted or ()),
        written=branch.generated,
        likely_length=longest if search.settings.sampling.ignore_eos else longest // LIKELY_PART,
    )
