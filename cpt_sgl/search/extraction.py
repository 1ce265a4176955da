"""Building an extractor's requests, and reading the notes in the replies."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from cpt_sgl.blackboard import notes
from cpt_sgl.blackboard.history import History
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.parsers import ParserName, read_notes
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.client.engine import WARM, Decoding, Label, Reply
from cpt_sgl.errors import CptError
from cpt_sgl.extensions.faults import calling
from cpt_sgl.records import UnparsedReply
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.extractors import Extractor, NoteRequest, Reasoning
from cpt_sgl.search.prompt_parts import PromptParts
from cpt_sgl.search.state import Search
from cpt_sgl.settings import Count, NonNegative, PositiveShare, Section
from cpt_sgl.text.tokens import Tokens


class ExtractionSettings(Section):
    temperature: NonNegative
    # None: as the branches sample.
    top_p: PositiveShare | None = None
    top_k: Count | None = None
    max_tokens: Count
    constrained: bool
    mark_new_part: bool = True
    last_step: bool = False
    parser: ParserName = "whole"

    def decoding(self, branch: Decoding, close: str = notes.WRITE_CLOSE) -> Decoding:
        return Decoding(
            branch.max_tokens,
            self.temperature,
            self.top_p or branch.top_p,
            self.top_k or branch.top_k,
            stop=None if self.constrained else close,
            regex=notes.grammar(close) if self.constrained else None,
            stop_tokens=branch.stop_tokens,
        )


@dataclass(frozen=True)
class Extraction:
    """A request for a branch's notes."""

    tokens: Tokens
    # True: they follow the branch's context. False: they are a chat of their own.
    on_fork: bool
    decoding: Decoding
    label: Label


class NoteTaker:
    def __init__(
        self,
        search: Search,
        parts: PromptParts,
        new_extractor: Callable[[], Extractor],
        keys: ExtractionSettings,
        pool: Pool,
    ) -> None:
        self._extractor = extractor = new_extractor()
        self.search, self._parts, self.keys = search, parts, keys
        self._tags = tags = search.prompts.reply_tags
        self._decoding = cache(lambda room: keys.decoding(search.decoding(room), tags.close))
        self._histories: dict[int, History] = defaultdict(lambda: History(pool.for_a_history()))
        # A branch's prompt, with its board.
        self.board = parts.instructed_board if extractor.instructions_in_prompt else parts.board
        # The number of a chunk's paragraphs, which the request names, has at most three digits.
        words = search.chat.encode("And so on.\n\n" * 101)
        # Another instance, so that this call leaves no trace in the real one.
        sample = self._request(
            new_extractor(),
            Branch(0, (), own=words, is_thinking=True, chunk_start=1, has_notes=True),
        )
        # The room to keep after a branch in its context, and beside it in the KV pool.
        if sample.on_fork:
            self.room = self.aside = len(sample.tokens) + keys.max_tokens
        else:
            self.room, self.aside = keys.max_tokens, 0

    def warm_up(self) -> None:
        shared = self._extractor.shared_start(self._parts)
        for replica, branches in Counter(b.replica for b in self.search.branches).items():
            if shared and branches > 1:
                self.search.backend.send(shared, WARM, Label("extraction_warmup", replica=replica))

    def adopt_forks(self) -> None:
        """Gives each new fork the notes that its parent has written. Call it between rounds."""
        for branch in self.search.branches:
            if branch.parent is not None and branch.index not in self._histories:
                self._histories[branch.index].replies += self._histories[branch.parent].replies

    def request(self, branch: Branch, step: int) -> Extraction | None:
        """Returns the request for the branch's notes, or None if the context has no room for it."""
        asked = self._request(self._extractor, branch)
        label, length = branch.label("extraction", step), len(asked.tokens)
        if asked.on_fork:
            length += branch.length
        else:
            label = replace(label, grafts=None, room=None)
        room = min(self.keys.max_tokens, self.search.context_limit - length)
        if room <= 0:
            return None
        return Extraction(asked.tokens, asked.on_fork, self._decoding(room), label)

    def read(self, branch: Branch, step: int, reply: Reply) -> list[Draft]:
        """Returns the notes in the reply to `request`."""
        drafts = read_notes(self.keys.parser, reply.text, self._tags, cut_off=not reply.stopped)
        if (
            not drafts
            and not reply.interrupted
            and not notes.is_blank(reply.text, self._tags.close)
        ):
            unparsed = UnparsedReply(branch=branch.index, step=step, text=reply.text)
            self.search.outcome.unparsed.append(unparsed)
        self._histories[branch.index].add(drafts)
        return drafts

    def _request(self, extractor: Extractor, branch: Branch) -> NoteRequest:
        history = self._histories[branch.index]
        is_marked = self.keys.mark_new_part and branch.chunk_start > 0
        new_part = self._parts.new_part(branch) if is_marked else ()
        with calling(type(extractor), "request"):
            request = extractor.request(
                Reasoning(self.search, self._parts, branch, history, new_part)
            )
        if not isinstance(request, NoteRequest):
            raise CptError(
                f"{type(extractor).__name__}.request must return reasoning.fork(...) or "
                f"reasoning.chat(...), and returned {type(request).__name__}"
            )
        return request
