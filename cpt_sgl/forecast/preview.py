"""The texts that a method would send, from running it with placeholders for the model's words."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from cpt_sgl.backend.dry_run import SILENCE, DryRun
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Embed
from cpt_sgl.client.engine import Call, Prompt, Reply
from cpt_sgl.client.session import Session
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.stand_ins import BlankEngine, ExactPool
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem
from cpt_sgl.search.state import Search
from cpt_sgl.settings import Settings

CHUNKS = 2
# By a request's purpose, its name in the first step and later, where that is another word.
FIRST_NAMES = {"sampling": "worker"}
LATER_NAMES = {
    "sampling": "worker_later",
    "extraction": "extraction_later",
    "summary": "summary_later",
}


def preview_requests(settings: Settings, problem: Problem, chat: Chat) -> Iterator[tuple[str, str]]:
    """Yields the name and text of each kind of request that the first branch sends.

    CPT is made to broadcast before its second step.
    """
    settings, method = settings.replace(branches=min(2, settings.branches)), method_of(settings)
    prompts = Prompts.of(settings)
    engine = _Placeholders(chat, prompts.reply_tags.close)
    session = Session(BlankEngine(), settings.seed, problem.id, 0)
    dry_run = DryRun(session, chat, engine.generate)
    search = Search(problem, 0, settings, session, dry_run, chat, prompts, sys.maxsize)
    with suppress(_EnoughError), session:
        if isinstance(method, Cpt):
            method = method.replace(
                overlap=False,
                schedule=method.schedule.replace(start_step=1, stop_step=None),
            )
            method.play(search, ExactPool(), method.parts_for(search))
        else:
            method.load(_NoResources())(search)
    shown: dict[str, str] = {}
    for prompt in (call.prompt for call in engine.calls if _is_shown(call.prompt)):
        names = FIRST_NAMES if prompt.step == 0 else LATER_NAMES
        shown.setdefault(names.get(prompt.purpose, prompt.purpose), chat.decode(prompt.tokens))
    return iter(shown.items())


def _is_shown(prompt: Prompt) -> bool:
    """Tells whether it is the first branch's, or that of a researcher's program."""
    return prompt.branch is not None and prompt.branch <= 0


class _EnoughError(CptError):
    """Ends the preview.

    As a CptError, it passes a researcher's method without being taken for its fault.
    """


class _Placeholders:
    def __init__(self, chat: Chat, closing_tag: str) -> None:
        self.calls: list[Call] = []
        self._chat, self._closing_tag = chat, closing_tag

    def generate(self, call: Call) -> Reply:
        prompt, chat = call.prompt, self._chat
        earlier = sum(
            (c.prompt.branch, c.prompt.purpose) == (prompt.branch, "sampling") for c in self.calls
        )
        if prompt.purpose == "sampling" and earlier >= CHUNKS:
            # Another branch may be ahead, and must not end the preview of the shown one.
            if _is_shown(prompt):
                raise _EnoughError
            return SILENCE
        self.calls.append(call)
        text = f"({prompt.purpose} by branch {prompt.branch} in step {prompt.step})"
        if prompt.purpose == "extraction":
            text = Draft("insight", f"(a note of {text[1:]}").line() + self._closing_tag
        tokens = chat.encode(text)
        is_first = prompt.purpose == "sampling" and not earlier
        if is_first and chat.opens_thinking_itself and not self._is_in_thought(call):
            tokens = chat.encode_markup(chat.thinking.open) + tokens
        tops = (((0, -1.0),),) * len(tokens)
        return Reply(tokens, text, False, len(prompt.tokens), 0, top_logprobs=tops)

    def _is_in_thought(self, call: Call) -> bool:
        """Tells whether the method has already opened the thinking after the question."""
        (plain,) = self._chat.prompt([Message("user", "?")])
        after_question = self._chat.decode(plain).rpartition("?")[2]
        return not self._chat.decode(call.prompt.tokens).endswith(after_question)


class _NoResources:
    def embedder(self, model: str, device: str) -> Embed:
        return lambda texts: np.eye(len(texts), dtype=np.float32)

    def earlier_pools(self, source: str) -> Callable[[Problem, int], Sequence[Draft]]:
        return lambda problem, repeat: [Draft("insight", "(a note of the earlier run)")]
