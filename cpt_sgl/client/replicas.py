"""The replicas of a server, and which of them a problem's branches use."""

import sys
import threading
from collections import Counter

from cpt_sgl.client.admission import Gate
from cpt_sgl.client.cache_rules import CacheRules


class Replicas:
    def __init__(
        self,
        count: int = 1,
        kv_tokens: int | None = None,
        rules: CacheRules | None = None,
        problems: int = 1,
        can_abort: bool = True,
    ) -> None:
        """`kv_tokens` is each one's pool, None if unknown; `problems` are in flight at once."""
        self.can_abort = can_abort
        self.rules = rules or CacheRules()
        self.gates = [Gate(kv_tokens or sys.maxsize, self.rules.page_size) for _ in range(count)]
        # Branches share only the prompt and board, so a problem can use what no other needs.
        self._spreads = problems < count
        self._problems = Counter[int]()
        self._opened = 0
        self._lock = threading.Lock()

    def open(self) -> tuple[int, list[int]]:
        """A new problem's number, and the replicas that take its branches in turn."""
        with self._lock:
            count, self._opened = len(self.gates), self._opened + 1
            in_turn = [(self._opened - 1 + i) % count for i in range(count)]
            chosen = in_turn if self._spreads else [min(in_turn, key=lambda r: self._problems[r])]
            self._problems.update(chosen)
            for replica in chosen:
                self.gates[replica].recover()
            return self._opened, chosen

    def close(self, replicas: list[int]) -> None:
        with self._lock:
            self._problems.subtract(replicas)
