"""Finding a model's thinking format in its template, and noticing one that we did not find."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from cpt_sgl.model.template import MARK, SWITCHES, Message, Template, TemplateRefusalError
from cpt_sgl.records import BranchResult
from cpt_sgl.text.thinking import (
    COMMON_FORMATS,
    THINKING_TAG,
    ThinkingFormat,
    first_shown,
    split_completion,
)
from cpt_sgl.text.tokens import common_prefix

THOUGHT, REPLY = f"{MARK}thought", f"{MARK}reply"
_CLOSING = re.compile("/|end|close|stop", re.IGNORECASE)
_FIRST_TAG = re.compile(r"\s*(<[|｜\w:▁-]{2,40}>|\[[A-Z_]{3,40}\])")
SET_IT = "Set model.thinking, as docs/server.md describes."


def format_in_template(template: Template) -> ThinkingFormat | None:
    """Infers the format from how the template renders past thinking, or from its tags."""
    prompts = [template.attempt([Message("user", "?")], **{s: True}) for s in SWITCHES]
    texts = "\n".join([template.plain_prompt, *prompts, template.source])
    rendered = _rendered_format(template)
    common = first_shown(rendered.close if rendered else texts, COMMON_FORMATS)
    return common or rendered or _pair_of_tags(THINKING_TAG.findall(texts))


def format_in_vocabulary(controls: Sequence[str]) -> ThinkingFormat | None:
    known = (each for each in COMMON_FORMATS if each.end in controls)
    return next(known, None) or _pair_of_tags(filter(THINKING_TAG.fullmatch, controls))


def unknown_format_warnings(texts: Sequence[str], known: ThinkingFormat) -> list[str]:
    """Warns of unknown thinking tags, or of a tag with which most branches begin."""
    found = Counter(tag for text in texts for tag in set(THINKING_TAG.findall(text)))
    # Prose has words in square brackets too.
    tags = {tag for tag in found if tag[0] != "[" or tag.isupper()}
    starts = Counter(tag[1] for text in texts if (tag := _FIRST_TAG.match(text)))
    tags |= {tag for tag, count in starts.items() if 2 * count > len(texts)}
    if unknown := sorted(tag for tag in tags if tag not in known.open + known.close):
        return [
            f"Branches wrote {', '.join(unknown[:3])}, which is no part of the thinking format in "
            f"use ({known.start} … {known.end}). A box in an unfinished thought may then vote, and "
            f"notes may land in the reply. {SET_IT}"
        ]
    return []


def unclosed_warnings(
    branches: Sequence[BranchResult], began_thinking: bool, known: ThinkingFormat
) -> Iterator[str]:
    """Warns if no branch has an answer, because all were cut off in their thinking."""
    kept = [branch for branch in branches if not branch.discarded]
    unclosed = [b for b in kept if split_completion(b.text, began_thinking, known)[1] is None]
    if kept and len(unclosed) == len(kept) and all(b.finish_reason != "stop" for b in kept):
        yield (
            "In a problem, every branch was cut off before it closed its thinking, so none has an "
            "answer. Raise max_tokens, or set box_at_limit=true to ask for one at the limit."
        )


def _rendered_format(template: Template) -> ThinkingFormat | None:
    user = {"role": "user", "content": MARK}
    parts = [{"type": "thinking", "thinking": THOUGHT}, {"type": "text", "text": REPLY}]
    names = ("reasoning_content", "reasoning", "thinking", "thought")
    forms: list[dict[str, Any]] = [{"content": REPLY} | dict.fromkeys(names, THOUGHT)]
    for form in (*forms, {"content": parts}):
        with suppress(TemplateRefusalError, ValidationError):
            turns = [user, {"role": "assistant", **form}]
            text = template.render_turns(turns, add_generation_prompt=False)
            before, _, rest = text.partition(THOUGHT)
            close, has_reply, _ = rest.partition(REPLY)
            # A template that knows no parts prints the list itself.
            if has_reply and "'text'" not in close:
                return ThinkingFormat(open=_opening(before, template), close=close)
    return None


def _opening(before: str, template: Template) -> str:
    """Returns the end of `before` that opens the thinking: from its last such tag, or after the
    prompt."""
    turn, prompt = before.rpartition(MARK)[2], template.plain_prompt.rpartition(MARK)[2]
    if tags := list(THINKING_TAG.finditer(turn)):
        return turn[tags[-1].start() :]
    own = turn[common_prefix(turn, prompt) :]
    return own if own.strip() else turn[max(turn.rfind("<"), turn.rfind("["), 0) :]


def _pair_of_tags(tags: Iterable[str]) -> ThinkingFormat | None:
    distinct = list(dict.fromkeys(tags))
    for closing in filter(_CLOSING.search, distinct):
        for opening in distinct:
            if not _CLOSING.search(opening) and _stem(opening) == _stem(closing):
                return ThinkingFormat(open=opening, close=closing)
    return None


def _stem(tag: str) -> str:
    return re.sub(r"begin|start|open|end|close|stop|[\W_▁]", "", tag.lower())
