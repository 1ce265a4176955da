"""What a server with `cpt_shared` tells of it, under that name in /server_info."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cpt_sgl.runtime.switches import SHARED_BACKEND

# In the `extra_key` of the requests by which a launch checks the backend.
PROBE = "cpt-shared-probe"


@dataclass
class Status:
    """What `cpt_shared` has done on one replica since its launch."""

    steps: int = 0
    # Summed over those steps: the tokens of all contexts, and those that the passes loaded.
    context_tokens: int = 0
    loaded_tokens: int = 0
    planning_seconds: float = 0
    has_graphs: bool = False
    # Steps that shared something and equalled plain attention, and those of them in a graph.
    checks: int = 0
    graph_checks: int = 0
    worst_error: float = 0

    @staticmethod
    def of_replicas(info: Mapping[str, Any]) -> list["Status"]:
        states = info.get("internal_states") or [{}]
        return [Status(**state.get(SHARED_BACKEND, {})) for state in states]

    @property
    def is_proven(self) -> bool:
        return bool(self.graph_checks if self.has_graphs else self.checks)

    def count(self, tokens: int, saved: int, seconds: float) -> None:
        self.steps += 1
        self.context_tokens += tokens
        self.loaded_tokens += tokens - saved
        self.planning_seconds += seconds

    def passed(self, error: float, shared: bool, was_a_graph: bool) -> None:
        self.worst_error = max(self.worst_error, error)
        if shared:
            self.checks += 1
            if was_a_graph:
                self.graph_checks += 1
