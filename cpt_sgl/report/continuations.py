"""How each branch went on in two arms from one probe, from its first delivery."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, zip_longest

from markupsafe import Markup

from cpt_sgl.records import BranchResult, Note, Result
from cpt_sgl.report.arms import Arms
from cpt_sgl.report.formulas import TextWithFormulas
from cpt_sgl.report.runs import Run, Source
from cpt_sgl.report.streams import Passage, Pause, stream_of
from cpt_sgl.report.traces import TraceView

# Unless the user names a problem, a result shows this many branches and notes of a board,
MOST_BRANCHES, MOST_NOTES = 8, 64
# and this many characters of a continuation's start and end, and of a delivery in the stream.
START, END, MOST_INSERTED = 5000, 1000, 8000
# The characters of the common text that lead up to the delivery.
LEAD = 400

NO_DELIVERY = "got no delivery in either arm"
DIFFERS = "already differed before the first delivery"
UNKNOWN = "cannot be checked, since a trace does not say where its steps begin"


@dataclass(frozen=True)
class NewBoard:
    """A board before the prompt, which the branch's text does not show."""

    size: int
    # How many of its notes are new to the branch, and those of them that are shown.
    new: int
    notes: Sequence[Note]


@dataclass(frozen=True)
class Omission:
    characters: int


Part = Passage | Pause | NewBoard | Omission


@dataclass(frozen=True)
class BranchPair:
    index: int
    # That of the first delivery, in either arm.
    step: int
    # Where the two sides begin, and where that step does, in characters of the common text.
    common: int
    step_start: int
    branches: tuple[BranchResult, BranchResult]

    @property
    def change(self) -> int:
        """Returns 1 if the second arm's grade is higher, -1 if it is lower, and otherwise 0."""
        first, second = (b.correct if b.score is None else b.score for b in self.branches)
        if first is None or second is None:
            return 0
        return (second > first) - (second < first)

    def lead(self) -> Markup:
        text = self.branches[0].text
        start = max(0, self.common - LEAD)
        if start:
            start = max(start, text.find(" ", start, self.common))
        return ("…" if start else "") + TextWithFormulas(text).html(start, self.common)


@dataclass(frozen=True)
class ResultPair:
    arms: Arms
    views: tuple[TraceView, TraceView]
    is_whole: bool
    pairs: list[BranchPair] = field(default_factory=list)
    # By the reason, the branches that are not set side by side.
    unpaired: dict[str, list[int]] = field(default_factory=dict)

    @property
    def results(self) -> list[Result]:
        return [view.result for view in self.views]

    def count(self, change: int) -> int:
        """Counts the pairs whose grade rose (1) or fell (-1)."""
        return sum(pair.change == change for pair in self.pairs)

    def shown(self) -> list[BranchPair]:
        """Returns the pairs to show. If not all fit, those whose grade or answer differs."""

        def sameness(pair: BranchPair) -> tuple[bool, bool]:
            first, second = pair.branches
            return not pair.change, first.answer == second.answer

        if self.is_whole:
            return self.pairs
        return sorted(sorted(self.pairs, key=sameness)[:MOST_BRANCHES], key=lambda p: p.index)

    def continuation(self, pair: BranchPair, side: int) -> Iterator[Part]:
        view, length = self.views[side], len(pair.branches[side].text)
        omitted = length - pair.step_start - START - END
        if self.is_whole or omitted < END:
            yield from self._parts(view, pair.index, pair.common, length)
        else:
            yield from self._parts(view, pair.index, pair.common, pair.step_start + START)
            yield Omission(omitted)
            yield from self._parts(view, pair.index, length - END, length)

    def _parts(self, view: TraceView, branch: int, start: int, end: int) -> Iterator[Part]:
        insertions = [each for each in view.trace.insertions if each.branch == branch]
        for at, each in enumerate(insertions):
            if not self.is_whole and (more := len(each.text) - MOST_INSERTED) > 0:
                text = f"{each.text[:MOST_INSERTED]}… ({more:,} more characters)\n"
                insertions[at] = each.replace(text=text)
        trace = view.trace.replace(insertions=insertions)
        for part in stream_of(view.result, trace, view.boards, branch, start, end):
            yield part
            if isinstance(part, Pause):
                yield from self._new_boards(view, branch, part)

    def _new_boards(self, view: TraceView, branch: int, pause: Pause) -> Iterator[NewBoard]:
        for board in pause.boards:
            if board.sent.placement != "prefix":
                continue
            seen = set[int]()
            for earlier in view.boards[: board.number - 1]:
                if branch in earlier.sent.branches:
                    seen.update(earlier.sent.notes)
            new = [view.trace.notes[index] for index in board.sent.notes if index not in seen]
            shown = new if self.is_whole else new[:MOST_NOTES]
            yield NewBoard(len(board.sent.notes), len(new), shown)


def result_pairs(every: Sequence[Arms], problems: Sequence[str] | None) -> Iterator[ResultPair]:
    """Yields results from the pairs of arms in turn, so that a truncated page has some of each."""
    wanted = [[(arms, sources) for sources in arms.results(problems)] for arms in every]
    for arms, (ours, theirs) in filter(None, chain.from_iterable(zip_longest(*wanted))):
        first, second = _view(arms.control, ours), _view(arms.other, theirs)
        if first and second:
            yield pair_up(arms, (first, second), is_whole=bool(problems))


def pair_up(arms: Arms, views: tuple[TraceView, TraceView], is_whole: bool) -> ResultPair:
    found = ResultPair(arms, views, is_whole)
    for index in range(min(len(view.result.branches) for view in views)):
        pair = _branch_pair(views, index)
        if isinstance(pair, BranchPair):
            found.pairs.append(pair)
        else:
            found.unpaired.setdefault(pair, []).append(index)
    return found


def _view(run: Run, source: Source) -> TraceView | None:
    if (trace := source.trace()) is None:
        return None
    return TraceView(run, source.folder.result_at(source.offset), trace)


def _branch_pair(views: tuple[TraceView, TraceView], index: int) -> BranchPair | str:
    """Returns the pair, or why the branch cannot be compared."""
    steps = [step for view in views for step in _deliveries(view, index)]
    if not steps:
        return NO_DELIVERY
    step, starts, places = min(steps), [], []
    for trace in (view.trace for view in views):
        starts += [c.offset for c in trace.chunks if (c.branch, c.step) == (index, step)]
        # Notes in the stream go before an unfinished thought, and so before their step.
        places += [each.offset for each in trace.insertions if each.branch == index]
    if not starts or not all(view.trace.chunks for view in views):
        return UNKNOWN
    first, second = (view.result.branches[index] for view in views)
    # A branch without that step had ended in one arm, and ran on in the other.
    if len(starts) < 2 or first.text[: starts[0]] != second.text[: starts[1]]:
        return DIFFERS
    return BranchPair(index, step, min(*starts, *places), starts[0], (first, second))


def _deliveries(view: TraceView, branch: int) -> Iterator[int]:
    """Yields the steps before which the branch was given notes, or interrupted without any."""
    is_blank = view.run.keys.get("method.layout") == "blank"
    for step in view.trace.steps:
        if any(branch in sent.branches and (sent.notes or is_blank) for sent in step.broadcasts):
            yield step.index
