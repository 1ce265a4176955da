"""A scripted model whose branches all write at one speed, on a clock of decode steps."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from cpt_sgl.client.engine import Call, Reply
from cpt_sgl.model.chat import Chat


@dataclass(frozen=True)
class Script:
    # With the stop token.
    length: int
    answer: str | None


class LockStepModel:
    """For methods that write each branch in one request. Time stands still while the client works
    on a reply, so the order of the ends is that of the lengths."""

    def __init__(self, scripts: Sequence[Script], chat: Chat) -> None:
        self.now = 0
        self._scripts, self._chat = scripts, chat
        self._ends: dict[int, int] = {}
        self._turns = [threading.Event() for _ in scripts]
        self._lock = threading.Lock()
        self._is_interrupted = False

    def open(self, scope: str) -> None: ...

    def close(self, scope: str) -> None: ...

    def interrupt(self, scope: str) -> None:
        self._is_interrupted = True
        for turn in self._turns:
            turn.set()

    def generate(self, call: Call) -> Reply:
        branch, prompt = call.prompt.branch, len(call.prompt.tokens)
        if branch is None:
            return Reply((), "", False, prompt, 0)
        script = self._scripts[branch]
        with self._lock:
            self._ends[branch] = end = min(script.length, call.decoding.max_tokens)
            is_last = len(self._ends) == len(self._scripts)
        if is_last:
            self.next_end()
        self._turns[branch].wait()
        filler, stopped = self._chat.encode("."), self.now >= script.length
        box = self._chat.encode(rf"\boxed{{{script.answer}}}") if stopped and script.answer else ()
        tokens = filler * (self.now - len(box) - stopped) + box + filler * stopped
        return Reply(tokens, "", stopped, prompt, prompt - 1, interrupted=self.now < end)

    def next_end(self) -> None:
        """To be called once the client has dealt with the last one."""
        with self._lock:
            if self._ends and not self._is_interrupted:
                branch = min(self._ends, key=lambda each: (self._ends[each], each))
                self.now = self._ends.pop(branch)
                self._turns[branch].set()
