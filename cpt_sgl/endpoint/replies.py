"""A result as one chat completion, whole or in chunks."""

import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from rapidfuzz import fuzz

from cpt_sgl.records import Result, Trace
from cpt_sgl.thinking import split_completion

# Comparing takes time in the square of the length.
COMPARED_CHARACTERS = 2000


@dataclass(frozen=True)
class Chosen:
    branch: int
    selection: str
    thinking: str
    reply: str


def choose(result: Result) -> Chosen:
    parts = [
        split_completion(b.text, result.thinking, result.thinking_format) for b in result.branches
    ]
    kept = [index for index, branch in enumerate(result.branches) if not branch.discarded]
    ended = [index for index in kept if result.branches[index].finish_reason == "stop"]
    replies = {index: parts[index][1] or "" for index in ended if parts[index][1]}

    def likeness(index: int) -> float:
        own = replies[index][:COMPARED_CHARACTERS]
        return sum(fuzz.ratio(own, other[:COMPARED_CHARACTERS]) for other in replies.values())

    if result.votes:
        index, selection = min(result.votes[0].branches, key=lambda each: each not in ended), "vote"
    elif replies:
        index = max(replies, key=likeness)
        selection = "no boxed answer, so the finished reply most like the others"
    else:
        index = max(kept or [0], key=lambda each: bool(parts[each][1]))
        selection = "no branch finished a reply, so an unfinished one"
    return Chosen(index, selection, parts[index][0].strip(), (parts[index][1] or "").strip())


@dataclass(frozen=True)
class Completion:
    model: str
    id: str = field(default_factory=lambda: f"chatcmpl-{uuid.uuid4().hex}")
    created: int = field(default_factory=lambda: int(time.time()))

    def whole(self, result: Result, trace: Trace) -> dict[str, Any]:
        chosen, usage = choose(result), result.usage
        message = {
            "role": "assistant",
            "content": chosen.reply,
            "reasoning_content": chosen.thinking or None,
        }
        has_ended = result.branches[chosen.branch].finish_reason == "stop"
        choice = {
            "index": 0,
            "message": message,
            "finish_reason": "stop" if has_ended else "length",
        }
        return self._envelope("chat.completion", [choice]) | {
            "usage": {
                "prompt_tokens": usage.prompt_tokens,
                "completion_tokens": usage.completion_tokens,
                "total_tokens": usage.prompt_tokens + usage.completion_tokens,
                "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
            },
            "cpt": {
                "branch": chosen.branch,
                "selection": chosen.selection,
                **result.model_dump(
                    include={
                        "answer",
                        "votes",
                        "flops",
                        "kv_read_bytes",
                        "latency",
                        "broadcasts",
                        "warnings",
                    }
                ),
                "notes": [
                    n.model_dump(include={"kind", "text", "branch", "step"})
                    for n in trace.notes
                    if n.merged_into is None
                ],
            },
        }

    def chunk(self, delta: dict[str, str], finish_reason: str | None = None) -> dict[str, Any]:
        choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
        return self._envelope("chat.completion.chunk", [choice])

    def last_chunks(
        self, result: Result, trace: Trace, with_usage: bool
    ) -> Iterator[dict[str, Any]]:
        whole = self.whole(result, trace)
        (choice,) = whole["choices"]
        for name in ("reasoning_content", "content"):
            if text := choice["message"][name]:
                yield self.chunk({name: text})
        yield self.chunk({}, choice["finish_reason"]) | {"cpt": whole["cpt"]}
        if with_usage:
            yield self._envelope("chat.completion.chunk", []) | {"usage": whole["usage"]}

    def _envelope(self, kind: str, choices: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "id": self.id,
            "object": kind,
            "created": self.created,
            "model": self.model,
            "choices": choices,
        }
