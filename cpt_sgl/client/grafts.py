"""What must be in the cache before the server can graft notes into a prompt."""

import threading
from collections.abc import Callable

from cpt_sgl.client.engine import Grafts, Prompt
from cpt_sgl.client.ledger import Ledger
from cpt_sgl.tokens import Tokens


class GraftPreparer:
    def __init__(self, ledger: Ledger, warm: Callable[[Prompt], object]) -> None:
        self._ledger, self._warm = ledger, warm
        self._sources: set[Tokens] = set()
        self._lock = threading.Lock()

    def prepare(self, prompt: Prompt) -> None:
        """For each new span, cache its notes once for all branches, and the history up to it."""
        if prompt.grafts is None or not prompt.grafts.spans:
            return
        tokens, source, spans = prompt.tokens, prompt.grafts.source, prompt.grafts.spans
        held = self._ledger.held(tokens, prompt.branch)
        for number, (start, end) in enumerate(spans):
            # Even the last token counts, which only an extraction on a fork has computed.
            if held < start:
                earlier = Grafts(source, spans[:number])
                self._warm(Prompt(tokens[:start], "warmup", prompt.step, prompt.branch, earlier))
            if held < end:
                notes = tokens[:source] + tokens[start:end]
                self._warm_once(Prompt(notes, "warmup", prompt.step, None, Grafts(source)))

    def _warm_once(self, notes: Prompt) -> None:
        with self._lock:
            if notes.tokens not in self._sources:
                self._warm(notes)
                self._sources.add(notes.tokens)
