"""A branch's text as the trace shows it: in steps, with the boards that it saw between them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from markupsafe import Markup

from cpt_sgl.records import Broadcast, Insertion, Result, Trace
from cpt_sgl.report.formulas import TextWithFormulas, with_formulas


@dataclass(frozen=True)
class Board:
    # From 1, within its trace.
    number: int
    step: int
    sent: Broadcast
    # By the branch that wrote them, the indices of its notes.
    authors: dict[int, list[int]]


@dataclass(frozen=True)
class Pause:
    """The place between two steps of a branch, or the end of its last."""

    # None where a fork's inherited text ends, or before the first step.
    ended: int | None
    # The indices of the notes that it wrote then.
    wrote: Sequence[int]
    boards: Sequence[Board]
    is_last: bool = False


@dataclass(frozen=True)
class Passage:
    html: Markup
    is_inserted: bool = False


def boards_of(trace: Trace) -> list[Board]:
    boards = list[Board]()
    for step in trace.steps:
        for sent in (each for each in step.broadcasts if each.notes):
            authors = defaultdict(list)
            for index in sent.notes:
                authors[trace.notes[index].branch].append(index)
            boards.append(Board(len(boards) + 1, step.index, sent, dict(sorted(authors.items()))))
    return boards


def stream_of(
    result: Result,
    trace: Trace,
    boards: Sequence[Board],
    branch: int,
    start: int = 0,
    end: int | None = None,
) -> Iterator[Passage | Pause]:
    """`start` and `end` count the characters of the branch's own text."""
    own, seen = result.branches[branch], [b for b in boards if branch in b.sent.branches]
    insertions = [each for each in trace.insertions if each.branch == branch]
    starts = {chunk.step: chunk.offset for chunk in trace.chunks if chunk.branch == branch}
    if trace.steps and not trace.chunks:
        starts = _likely_starts(own.text, trace, branch, seen, insertions)
    text, reached = TextWithFormulas(own.text), start
    marks: list[tuple[int, Pause | Insertion]] = list(_pauses(result, trace, branch, starts, seen))
    marks += [(each.offset, each) for each in insertions]
    for offset, mark in sorted(marks, key=lambda pair: pair[0]):
        if offset < start or (end is not None and offset > end):
            continue
        yield Passage(text.html(reached, offset))
        yield mark if isinstance(mark, Pause) else Passage(with_formulas(mark.text), True)
        reached = offset
    yield Passage(text.html(reached, end))


def _pauses(
    result: Result, trace: Trace, branch: int, starts: dict[int, int], seen: Sequence[Board]
) -> Iterator[tuple[int, Pause]]:
    own, wrote = result.branches[branch], defaultdict[int | None, list[int]](list)
    for index, note in enumerate(trace.notes):
        if note.branch == branch:
            wrote[note.step].append(index)
    for ended, step in pairwise([None, *starts, None]):
        boards = [board for board in seen if board.step == step]
        if ended is not None or boards or own.forked_from is not None:
            offset = len(own.text) if step is None else starts[step]
            yield offset, Pause(ended, wrote[ended], boards, is_last=step is None)


def _likely_starts(
    text: str, trace: Trace, branch: int, seen: Sequence[Board], insertions: Sequence[Insertion]
) -> dict[int, int]:
    """Estimates where each step begins, for a trace from before that was recorded.

    Notes in the stream show a step's start exactly. Other steps get text in proportion to tokens.
    """
    tokens = Counter[int]()
    for request in trace.requests:
        if (request.branch, request.purpose) == (branch, "sampling") and not request.aborted:
            tokens[request.step] += request.completion_tokens
    steps = sorted(tokens)
    before = dict(zip(steps, accumulate((tokens[step] for step in steps), initial=0), strict=False))
    inline = [board.step for board in seen if board.sent.placement == "inline"]
    known = {0: 0, tokens.total(): len(text)}
    if len(inline) == len(insertions):
        pairs = zip(inline, insertions, strict=True)
        known |= {before[step]: each.offset for step, each in pairs if step in before}
    places = sorted(known)
    starts = {}
    for step, count in before.items():
        offset = round(float(np.interp(count, places, [known[place] for place in places])))
        # An estimate should not cut a word in two.
        starts[step] = offset if count in known else max(0, text.rfind(" ", 0, offset + 1))
    return starts
