"""A reasoning branch, as token ids."""

from collections.abc import Callable
from dataclasses import dataclass

from cpt_sgl.client.engine import Grafts, Label
from cpt_sgl.model.chat import Chat
from cpt_sgl.records import BranchResult, Chunk, Confidence, FinishReason, Insertion, Purpose
from cpt_sgl.settings import SamplingSettings
from cpt_sgl.text.tokens import Tokens


@dataclass
class Branch:
    """One line of reasoning. Its fields are immutable values, so a shallow copy is a snapshot."""

    index: int
    # The prompt, with the board if the layout puts one there.
    head: Tokens
    replica: int = 0
    # `body` follows the head. It is `own`, the tokens that the branch wrote, with the insertions.
    body: Tokens = ()
    own: Tokens = ()
    # Counts toward `max_tokens`. Unlike `own`, it includes a stop token and discarded text.
    generated: int = 0
    is_thinking: bool = False
    closed_thinking: bool = False
    # Its reply was cut away, and its next request writes all the rest.
    is_finishing: bool = False
    finish_reason: FinishReason | None = None
    # Pairs of a position in `own` and the tokens that were inserted there.
    insertions: tuple[tuple[int, Tokens], ...] = ()
    # The spans of `body` whose KV is grafted; None under a layout that never grafts.
    grafted: tuple[tuple[int, int], ...] | None = None
    # How many own tokens precede its latest chunk.
    chunk_start: int = 0
    # The step and the `chunk_start` of each chunk so far.
    chunks: tuple[tuple[int, int], ...] = ()
    # The head is new, and is to be computed once for all branches that have it.
    has_cold_head: bool = True
    # The method threw it away: it has no vote.
    discarded: bool = False
    confidence: Confidence | None = None
    generation: int = 0
    was_asked_for_a_box: bool = False
    asked_answer: str | None = None
    has_notes: bool = False
    # For a fork: the branch that it came from, and how many tokens of `own` it has from there.
    parent: int | None = None
    inherited: int = 0
    # One for each token of `own`, if the method reads confidences.
    token_confidences: tuple[float, ...] = ()
    # A judge may sample in its own way, and need not box an answer.
    sampling: SamplingSettings | None = None
    owes_an_answer: bool = True

    @property
    def running(self) -> bool:
        return self.finish_reason is None

    @property
    def listens(self) -> bool:
        """Tells whether it still gets notes.

        Once its thinking is over, it keeps the context it has.
        """
        return not (self.closed_thinking or self.is_finishing)

    @property
    def length(self) -> int:
        return len(self.head) + len(self.body)

    def label(self, purpose: Purpose, step: int) -> Label:
        """Returns the label of a request that continues the branch's context."""
        head = len(self.head)
        spans = tuple((head + start, head + end) for start, end in self.grafted or ())
        grafts = None if self.grafted is None else Grafts(head, spans)
        return Label(purpose, step, self.index, grafts, self.replica, room=self.index)

    def write(self, tokens: Tokens, chat: Chat) -> None:
        self.body += tokens
        self.own += tokens
        # A tag may straddle two chunks; no tag has more tokens than bytes.
        start, end = chat.thinking.start, chat.thinking.end
        recent = chat.decode(self.own[-len(tokens) - len((start + end).encode()) :])
        self.closed_thinking = self.closed_thinking or end in recent
        if start in recent or end in recent:
            self.is_thinking = chat.thinking.ends_in_a_thought(recent)

    def replace_chunk(self, tokens: Tokens, chat: Chat) -> None:
        """Puts `tokens` in place of its latest chunk, also in its count toward `max_tokens`."""
        dropped = len(self.own) - self.chunk_start
        self.body, self.own = self.body[: len(self.body) - dropped], self.own[: self.chunk_start]
        self.generated += len(tokens) - dropped
        self.token_confidences = self.token_confidences[: self.chunk_start + len(tokens)]
        self.write(tokens, chat)

    def stop_early(self) -> None:
        self.finish_reason, self.discarded = "early_stop", True

    def insert(self, tokens: Tokens, unfinished: Callable[[Tokens], int]) -> int:
        """Puts `tokens` before its unfinished end, and returns their place in `body`.

        `unfinished` counts that end in what it wrote since the last insertion: a character's first
        bytes, or a whole thought. It then follows the inserted text, where the model completes it.
        """
        since = self.insertions[-1][0] if self.insertions else 0
        waiting = unfinished(self.own[since:])
        place = len(self.body) - waiting
        self.body = self.body[:place] + tokens + self.body[place:]
        self.insertions += ((len(self.own) - waiting, tokens),)
        return place

    def result(self, chat: Chat) -> BranchResult:
        return BranchResult(
            text=chat.decode(self.own),
            tokens=self.generated,
            finish_reason=self.finish_reason or "length",
            discarded=self.discarded,
            confidence=self.confidence,
            generation=self.generation,
            asked_answer=self.asked_answer,
            forked_from=self.parent,
            inherited_tokens=self.inherited,
        )

    def inserted_text(self, chat: Chat) -> list[Insertion]:
        return [
            Insertion(
                branch=self.index, offset=len(chat.decode(self.own[:at])), text=chat.decode(tokens)
            )
            for at, tokens in self.insertions
        ]

    def chunk_offsets(self, chat: Chat) -> list[Chunk]:
        offsets = chat.offsets(self.own, [start for _, start in self.chunks])
        return [
            Chunk(branch=self.index, step=step, offset=offset)
            for (step, _), offset in zip(self.chunks, offsets, strict=True)
        ]
