"""Putting a layout's deliveries into the branches, trimmed to what their context holds."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import get_args

from cpt_sgl.blackboard.layouts import Delivery, Layout, Placement, Sampler
from cpt_sgl.blackboard.notes import Draft, Numbered
from cpt_sgl.errors import CptError
from cpt_sgl.extensions.faults import calling
from cpt_sgl.records import Broadcast, Note
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.prompt_parts import Listing, PromptParts
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


@dataclass(frozen=True)
class Broadcaster:
    search: Search
    parts: PromptParts
    layout: Layout
    sampler: Sampler
    # A branch's prompt, with its board.
    board: Listing
    # Context that must stay free for the next chunk and its extraction.
    step_tokens: int
    extraction_room: int

    def start_branches(self) -> None:
        self.search.start_on(self.board(()))
        for branch in self.search.branches:
            branch.grafted = () if self.layout.grafts else None

    def broadcast(self, notes: Sequence[Note], shown: Sequence[int]) -> list[Broadcast]:
        """Delivers notes and returns a record of it.

        `shown` are the indices of the admitted `notes`.
        """
        listeners = [b.index for b in self.search.running() if b.listens]
        pool = [notes[index] for index in shown]
        drafts, records = [Draft(note.kind, note.text) for note in pool], []
        for delivery in self._deliveries(pool, listeners):
            self._check(delivery, len(pool), listeners)
            if delivery.branches:
                dropped = self._deliver(delivery, [(at, drafts[at]) for at in delivery.notes])
                record = Broadcast(
                    placement="prefix" if delivery.placement == "prefix" else "inline",
                    branches=list(delivery.branches),
                    notes=[shown[at] for at in delivery.notes[dropped:]],
                    trimmed=dropped,
                )
                records.append(record)
        return records

    def _deliveries(self, pool: Sequence[Note], listeners: Sequence[int]) -> list[Delivery]:
        with calling(type(self.layout), "deliver"):
            given: object = self.layout.deliver(pool, listeners, self.sampler)
            found = list(given) if isinstance(given, Iterable) else [given]
        wrong = [type(each).__name__ for each in found if not isinstance(each, Delivery)]
        if wrong or not isinstance(given, Iterable):
            what = f" of {wrong[0]}" if isinstance(given, Iterable) else ""
            raise CptError(
                f"{type(self.layout).__name__}.deliver must return a list of Delivery, and "
                f"returned {type(given).__name__}{what}"
            )
        return [each for each in found if isinstance(each, Delivery)]

    def _check(self, delivery: Delivery, pool_size: int, listeners: Sequence[int]) -> None:
        if delivery.placement not in get_args(Placement):
            fault = f"has the unknown placement {delivery.placement!r}"
        elif not _are_numbers(delivery.branches) or not _are_numbers(delivery.notes):
            fault = "must list the numbers of branches, and the positions of notes in the pool"
        elif delivery.placement == "graft" and not self.layout.grafts:
            fault = "is a graft, and the layout does not set `grafts = True`"
        elif delivery.placement == "blank" and delivery.notes:
            fault = "is blank, and has notes"
        elif len(set(delivery.branches) & set(listeners)) != len(delivery.branches):
            fault = "names a branch twice, or one that it was not given"
        elif not set(delivery.notes).issubset(range(pool_size)):
            fault = f"has a note that is no position in the pool of {pool_size} notes"
        else:
            return
        raise CptError(f"a delivery of the layout {type(self.layout).__name__} {fault}")

    def _deliver(self, delivery: Delivery, notes: Numbered) -> int:
        """Returns how many of the first notes were left out."""
        every = self.search.every_branch
        branches, parts = [every[index] for index in delivery.branches], self.parts
        if delivery.placement == "prefix":
            taken = len(self.board(())) + max(len(branch.body) for branch in branches)
        else:
            taken = len(parts.delivery(()) + parts.lead_in) + max(b.length for b in branches)
        dropped = len(notes) - parts.lines.newest_that_fit(notes, self._room(branches) - taken)
        kept = notes[dropped:]
        if delivery.placement == "prefix":
            _replace_head(branches, self.board(kept))
        elif kept or (delivery.placement == "blank" and taken <= self._room(branches)):
            self._append(branches, parts.delivery(kept), delivery.placement == "graft")
        for branch in branches:
            branch.has_notes |= bool(kept)
        return dropped

    def _room(self, branches: Sequence[Branch]) -> int:
        budget = self.search.settings.max_tokens - min(branch.generated for branch in branches)
        return self.search.context_limit - min(self.step_tokens, budget) - self.extraction_room

    def _append(self, branches: Sequence[Branch], block: Tokens, graft: bool) -> None:
        for branch in branches:
            start = branch.insert(block + self.parts.lead_in, self.parts.unfinished)
            if graft and block:
                branch.grafted = (*(branch.grafted or ()), (start, start + len(block)))


def _are_numbers(values: object) -> bool:
    return isinstance(values, Collection) and all(
        issubclass(kind, Integral) for kind in set(map(type, values))
    )


def _replace_head(branches: Sequence[Branch], head: Tokens) -> None:
    for branch in branches:
        if len(branches) > 1 and branch.head != head:
            branch.has_cold_head = True
        branch.head = head
