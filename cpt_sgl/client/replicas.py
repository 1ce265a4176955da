"""The replicas of a server, and which of them a problem's branches use."""

import sys
import threading
from collections import Counter

from cpt_sgl.admission.scheduler import Scheduler
from cpt_sgl.client.admission import LockedScheduler
from cpt_sgl.client.cache_rules import CacheRules


def replicas_per_problem(problems: int, replicas: int) -> int:
    """Returns how many replicas share one problem's branches.

    Branches share only the prompt and board, so a problem can use what no other needs.
    """
    return replicas if problems < replicas else 1


class Replicas:
    def __init__(
        self,
        count: int = 1,
        kv_tokens: int | None = None,
        rules: CacheRules | None = None,
        problems: int = 1,
        can_abort: bool = True,
        draft_slots: int = 0,
    ) -> None:
        """`kv_tokens` is each replica's KV pool, or None if unknown. `problems` run at once."""
        self.can_abort = can_abort
        self.rules = rules or CacheRules()
        self.schedulers = [
            LockedScheduler(Scheduler(kv_tokens or sys.maxsize, self.rules.page_size, draft_slots))
            for _ in range(count)
        ]
        self._share = replicas_per_problem(problems, count)
        self._in_use: dict[int, list[int]] = {}
        self._opened = 0
        self._lock = threading.Lock()

    def begin(self) -> tuple[int, list[int]]:
        """Opens a problem. Returns its number, and the replicas that take its branches in turn."""
        with self._lock:
            count, number = len(self.schedulers), self._opened
            self._opened += 1
            chosen = [(number + i) % count for i in range(count)]
            if self._share == 1:
                load = Counter(replica for used in self._in_use.values() for replica in used)
                chosen = [min(chosen, key=lambda replica: load[replica])]
            self._in_use[number] = chosen
        for replica, locked in enumerate(self.schedulers):
            with locked.event() as scheduler:
                scheduler.begin(number)
                if replica in chosen:
                    scheduler.capacity.recover()
        return number, chosen

    def end(self, problem: int) -> None:
        """Frees its room. Its requests that wait, now or later, get CancelledError."""
        with self._lock:
            self._in_use.pop(problem, None)
        for locked in self.schedulers:
            with locked.event() as scheduler:
                scheduler.end(problem)
