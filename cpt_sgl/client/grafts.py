"""Sending a prompt with grafts: first cache what the server needs for them, again if evicted."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from cpt_sgl.client.engine import WARM, Decoding, GraftMissError, Grafts, Prompt, Reply
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.runtime.graft_key import source_of

# For each span. More misses mean that others keep emptying the pool, and the graft is given up.
REPAIRS = 4


class GraftSender:
    def __init__(self, ledger: Ledger, send: Callable[[Prompt, Decoding], Reply]) -> None:
        self._ledger, self._send = ledger, send
        # How often each source of notes was computed.
        self._warmed = Counter[Prompt]()
        self._locks: dict[int, threading.Lock] = {}

    def send(self, prompt: Prompt, decoding: Decoding) -> Reply:
        grafts = prompt.grafts
        if grafts is None or not grafts.spans:
            return self._send(prompt, decoding)
        held = self._ledger.held(prompt)
        for span, (start, end) in enumerate(grafts.spans):
            # Even the last token counts, which only an extraction on a fork has computed.
            if held < start:
                self._warm_history(prompt, grafts, span)
            if held < end:
                self._warm_notes(_notes(prompt, grafts, span), prompt.step, 0)
        for _ in range(REPAIRS * len(grafts.spans)):
            before = self._warmed.copy()
            try:
                return self._send(prompt, decoding)
            except GraftMissError as error:
                miss = error.miss
            if miss.history:
                self._warm_history(prompt, grafts, miss.span)
            if miss.notes:
                notes = _notes(prompt, grafts, miss.span)
                self._warm_notes(notes, prompt.step, before[notes])
        return self._send(replace(prompt, grafts=replace(grafts, strict=False)), decoding)

    def _warm_history(self, prompt: Prompt, grafts: Grafts, span: int) -> None:
        tokens, earlier = prompt.tokens[: grafts.spans[span][0]], grafts.spans[:span]
        self.send(
            replace(prompt, tokens=tokens, purpose="warmup", grafts=replace(grafts, spans=earlier)),
            WARM,
        )

    def _warm_notes(self, notes: Prompt, step: int, known_times: int) -> None:
        """Caches the notes that a graft copies.

        Many branches miss them at once, and one computes them.
        """
        with self._locks.setdefault(notes.replica, threading.Lock()):
            if self._warmed[notes] == known_times:
                self._send(replace(notes, step=step), WARM)
                self._warmed[notes] += 1


def _notes(prompt: Prompt, grafts: Grafts, span: int) -> Prompt:
    tokens = source_of(prompt.tokens, grafts.source, grafts.spans[span])
    return Prompt(tokens, "warmup", grafts=Grafts(grafts.source), replica=prompt.replica)
