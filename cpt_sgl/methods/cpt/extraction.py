"""Sending an extractor's requests, and reading the notes in the replies."""

from collections import Counter, defaultdict
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache

from cpt_sgl.blackboard import notes
from cpt_sgl.blackboard.history import History
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.parsers import ParserName, read_notes
from cpt_sgl.client.engine import WARM, Decoding, Prompt
from cpt_sgl.errors import CptError
from cpt_sgl.extensions.faults import calling
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.extractors import Extractor, NoteRequest, Reasoning
from cpt_sgl.methods.prompt_parts import PromptParts
from cpt_sgl.methods.requests import Request
from cpt_sgl.methods.search import Search
from cpt_sgl.records import UnparsedReply
from cpt_sgl.settings import Count, NonNegative, PositiveShare, Section


class ExtractionSettings(Section):
    temperature: NonNegative
    # None: as the branches sample.
    top_p: PositiveShare | None = None
    top_k: Count | None = None
    max_tokens: Count
    constrained: bool
    mark_new_part: bool = False
    distinct_history: bool = False
    merge_history: bool = False
    after_thinking: bool = True
    last_step: bool = False
    parser: ParserName = "legacy"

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


class NoteTaker:
    def __init__(
        self,
        search: Search,
        parts: PromptParts,
        new_extractor: Callable[[], Extractor],
        keys: ExtractionSettings,
        new_history: Callable[[], History],
    ) -> None:
        self._extractor = extractor = new_extractor()
        self._search, self._parts, self.keys = search, parts, keys
        self._tags = tags = search.prompts.reply_tags
        self._decoding = cache(lambda room: keys.decoding(search.decoding(room), tags.close))
        self._histories: dict[int, History] = defaultdict(new_history)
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
        for replica, branches in Counter(b.replica for b in self._search.branches).items():
            if shared and branches > 1:
                prompt = Prompt(shared, "extraction_warmup", replica=replica)
                self._search.driver.run_chat(Request(prompt, WARM, is_separate_chat=True))

    def adopt_forks(self) -> None:
        """Gives each new fork the notes that its parent has written. Call it between rounds."""
        for branch in self._search.branches:
            if branch.parent is not None and branch.index not in self._histories:
                self._histories[branch.index].replies += self._histories[branch.parent].replies

    def extract(self, branch: Branch, step: int) -> Generator[Request, None, list[Draft] | None]:
        """Asks for the branch's notes. Returns None if the context has no room for them."""
        asked = self._request(self._extractor, branch)
        prompt, length = branch.prompt("extraction", step, asked.tokens), len(asked.tokens)
        if asked.on_fork:
            length += branch.length
        else:
            prompt = replace(prompt, grafts=None)
        room = min(self.keys.max_tokens, self._search.context_limit - length)
        if room <= 0:
            return None
        request = Request(prompt, self._decoding(room), is_separate_chat=not asked.on_fork)
        yield request
        reply = request.reply
        drafts = read_notes(self.keys.parser, reply.text, self._tags, cut_off=not reply.stopped)
        if (
            not drafts
            and not reply.interrupted
            and not notes.is_blank(reply.text, self._tags.close)
        ):
            unparsed = UnparsedReply(branch=branch.index, step=step, text=reply.text)
            self._search.outcome.unparsed.append(unparsed)
        self._histories[branch.index].add(drafts)
        return drafts

    def _request(self, extractor: Extractor, branch: Branch) -> NoteRequest:
        history = self._histories[branch.index]
        is_marked = self.keys.mark_new_part and branch.chunk_start > 0
        new_part = self._parts.new_part(branch) if is_marked else ()
        with calling(type(extractor), "request"):
            request = extractor.request(
                Reasoning(self._search, self._parts, branch, history, new_part)
            )
        if not isinstance(request, NoteRequest):
            raise CptError(
                f"{type(extractor).__name__}.request must return reasoning.fork(...) or "
                f"reasoning.chat(...), and returned {type(request).__name__}"
            )
        return request
