"""Prompts as the authors' code makes them: whole texts, tokenised as they stand.

Nothing is defused, so a tag or control token in a problem, note or transcript acts as one.
"""

import re
from dataclasses import replace
from functools import partial

from cpt_sgl.blackboard.notes import Numbered
from cpt_sgl.model.chat import Chat
from cpt_sgl.search import prompt_texts
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import with_earlier_turns
from cpt_sgl.search.prompt_parts import PromptParts
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


def made_verbatim(parts: PromptParts, search: Search) -> PromptParts:
    """Replaces the two prompts that the authors' code has: a branch's, and the separate chat."""
    chat, prompts, question = search.chat, search.prompts, search.problem.question

    def board(notes: Numbered, instructed: bool) -> Tokens:
        lines = prompt_texts.note_lines(prompts, notes)
        messages = prompt_texts.worker_chat(search, question, lines, instructed)
        return chat.verbatim(with_earlier_turns(search, messages))

    def transcript(earlier: Numbered, branch: Branch) -> Tokens:
        lines = prompt_texts.note_lines(prompts, earlier)
        messages = prompt_texts.transcript_chat(search, question, lines, _as_logged(branch, chat))
        return chat.verbatim(messages, opening=f"{prompts.reply_tags.open}\n")

    return replace(
        parts,
        board=partial(board, instructed=False),
        instructed_board=partial(board, instructed=True),
        transcript=transcript,
    )


def _as_logged(branch: Branch, chat: Chat) -> str:
    """Returns a branch's text as vLLM would give it, less any thought that it opens and closes."""
    own = branch.own
    # vLLM holds an incomplete character back until a token follows, such as the tag that was cut.
    if not branch.is_finishing:
        own = own[: len(own) - chat.unfinished_tokens(own)]
    start, end = (re.escape(tag) for tag in (chat.thinking.start, chat.thinking.end))
    return re.sub(f"{start}.*?{end}", "", chat.decode(chat.without_special(own)), flags=re.DOTALL)
