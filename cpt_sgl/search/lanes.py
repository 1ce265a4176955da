"""The branches of one round, and the room that each needs in the KV pool."""

from collections.abc import Sequence
from dataclasses import replace

from cpt_sgl.client.engine import Label
from cpt_sgl.client.lanes import Lane
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.state import Search

# Until some have ended, a branch is assumed to write this fraction of `max_tokens`.
LIKELY_PART = 3


class Lanes:
    def __init__(
        self,
        search: Search,
        branches: Sequence[Branch],
        step: int,
        most: int | None = None,
        aside: int = 0,
    ) -> None:
        """A branch may write `most` tokens in the round, and a fork of it may add `aside` more.

        The branches' heads count as cached from now on.
        """
        self.search, self.branches, self._step = search, branches, step
        self.lanes = [_lane(search, branch, most, aside) for branch in branches]
        self._cold = {branch.head for branch in branches if branch.has_cold_head}
        for branch in search.branches:
            if branch.has_cold_head and branch.head in self._cold:
                branch.has_cold_head = False

    def warm_up_label(self, siblings: Sequence[Branch]) -> Label | None:
        """Returns the label under which their common head is cached, or None if it already is."""
        first = siblings[0]
        if first.head not in self._cold:
            return None
        label = first.label("warmup", self._step)
        return replace(label, branch=None, grafts=label.grafts and replace(label.grafts, spans=()))


def _lane(search: Search, branch: Branch, most: int | None, aside: int) -> Lane:
    longest = search.settings.max_tokens
    left = min(longest - branch.generated, search.context_limit - branch.length)
    return Lane(
        branch.index,
        branch.replica,
        branch.head,
        branch.body,
        growth=max(0, left if most is None or branch.is_finishing else min(left, most)),
        aside=aside,
        grafted=sum(end - start for start, end in branch.grafted or ()),
        written=branch.generated,
        likely_length=longest if search.settings.sampling.ignore_eos else longest // LIKELY_PART,
    )
