"""A result as one chat completion, whole or in chunks."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from rapidfuzz import fuzz

from cpt_sgl.cost.usage import total_usage
from cpt_sgl.endpoint.questions import Asked
from cpt_sgl.evaluation.grading import thought_and_reply
from cpt_sgl.evaluation.metrics import CUT_OFF
from cpt_sgl.records import Result, pooled_notes
from cpt_sgl.runs.service import Solved

# Comparing takes time in the square of the length.
COMPARED_CHARACTERS = 2000
ALL_CUT = (
    "The token limit cut every branch off. It counts a branch's thinking too, so send a "
    "max_tokens such as 32768."
)


@dataclass(frozen=True)
class Chosen:
    # None if the method wrote the answer itself.
    branch: int | None
    selection: str
    thinking: str
    reply: str


def choose(result: Result) -> Chosen:
    parts = [thought_and_reply(b, result.thinking, result.thinking_format) for b in result.branches]
    kept = [index for index, branch in enumerate(result.branches) if not branch.discarded]
    ended = [index for index in kept if result.branches[index].finish_reason == "stop"]
    replies = {index: parts[index][1] or "" for index in ended if parts[index][1]}

    def likeness(index: int) -> float:
        own = replies[index][:COMPARED_CHARACTERS]
        return sum(fuzz.ratio(own, other[:COMPARED_CHARACTERS]) for other in replies.values())

    if result.conclusion is not None:
        if result.conclusion.branch is None:
            return Chosen(None, "the method's conclusion", "", result.conclusion.answer or "")
        index, selection = result.conclusion.branch, "the method's conclusion"
    elif result.votes:
        index, selection = _best_winner(result), "vote"
    elif replies:
        index = max(replies, key=likeness)
        selection = "no answer, so the finished reply most like the others"
    else:
        index = max(kept or [0], key=lambda each: bool(parts[each][1]))
        selection = "no branch finished a reply, so an unfinished one"
    return Chosen(index, selection, parts[index][0].strip(), (parts[index][1] or "").strip())


def _best_winner(result: Result) -> int:
    """Picks the winning branch whose reply is sent.

    It prefers a whole reply, and then one with a box if most winners have one, and else one
    without.
    """
    winners = {index: result.branches[index] for index in result.votes[0].branches}
    forms = Counter(branch.asked_answer is None for branch in winners.values())

    def flaws(index: int) -> tuple[bool, bool, int]:
        branch = winners[index]
        is_unfinished = branch.finish_reason != "stop"
        return is_unfinished, branch.cut_by_a_stop, -forms[branch.asked_answer is None]

    return min(winners, key=flaws)


@dataclass(frozen=True)
class Completion:
    asked: Asked
    # Hears of each warning in a reply.
    warn: Callable[[str], object]
    id: str = field(default_factory=lambda: f"chatcmpl-{uuid.uuid4().hex}")
    created: int = field(default_factory=lambda: int(time.time()))

    def whole(self, searches: Sequence[Solved]) -> dict[str, Any]:
        """Returns the body of a reply that is not streamed.

        The field `cpt` describes the first search, and with several, each choice has its own.
        """
        choices = [self._choice(index, solved) for index, solved in enumerate(searches)]
        first = choices[0]["cpt"] if len(choices) > 1 else choices[0].pop("cpt")
        usage = total_usage([solved.result.usage for solved in searches])
        thought = sum(solved.thinking_tokens for solved in searches)
        counts = {
            "prompt_tokens": usage.prompt_tokens,
            "completion_tokens": usage.completion_tokens,
            "total_tokens": usage.prompt_tokens + usage.completion_tokens,
            "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
            "completion_tokens_details": {"reasoning_tokens": thought},
        }
        return self._envelope("chat.completion", choices) | {"usage": counts, "cpt": first}

    def first_chunks(self) -> Iterator[dict[str, Any]]:
        for index in range(len(self.asked.questions)):
            yield self._chunk(index, {"role": "assistant", "content": ""})

    def last_chunks(self, searches: Sequence[Solved]) -> Iterator[dict[str, Any]]:
        whole = self.whole(searches)
        for index, choice in enumerate(whole["choices"]):
            for name in ("reasoning_content", "content"):
                if text := choice["message"][name]:
                    yield self._chunk(index, {name: text})
            yield self._chunk(index, {}, choice["finish_reason"]) | {
                "cpt": choice.get("cpt", whole["cpt"])
            }
        if self.asked.request.stream_options.include_usage:
            yield self._envelope("chat.completion.chunk", []) | {"usage": whole["usage"]}

    def _choice(self, index: int, solved: Solved) -> dict[str, Any]:
        result, chosen = solved.result, choose(solved.result)
        warnings = list(self.asked.warnings)
        if all(branch.finish_reason in CUT_OFF for branch in result.branches):
            warnings.append(ALL_CUT)
        warnings += result.warnings
        for warning in warnings:
            self.warn(warning)
        reported = {
            "answer",
            "votes",
            "flops",
            "kv_read_bytes",
            "latency",
            "standings",
            "broadcasts",
        }
        is_whole = chosen.branch is None or result.branches[chosen.branch].finish_reason == "stop"
        notes = pooled_notes(solved.trace.notes)
        return {
            "index": index,
            "message": {
                "role": "assistant",
                "content": chosen.reply,
                "reasoning_content": chosen.thinking or None,
            },
            "finish_reason": "stop" if is_whole else "length",
            "cpt": {
                "method": self.asked.questions[index].settings.method.label,
                "branch": chosen.branch,
                "selection": chosen.selection,
                **result.model_dump(include=reported),
                "warnings": warnings,
                "notes": [n.model_dump(include={"kind", "text", "branch", "step"}) for n in notes],
            },
        }

    def _chunk(
        self, index: int, delta: dict[str, str], finish: str | None = None
    ) -> dict[str, Any]:
        choice = {"index": index, "delta": delta, "finish_reason": finish}
        return self._envelope("chat.completion.chunk", [choice])

    def _envelope(self, kind: str, choices: list[dict[str, Any]]) -> dict[str, Any]:
        names = {"id": self.id, "object": kind, "created": self.created, "model": self.asked.model}
        return names | {"choices": choices}
